"""Make coreg_dask/data/egm96_15.npz from the EGM96 grid of Debian's proj-data package.

apt-get install proj-data
python tools/make_geoid.py /usr/share/proj/egm96_15.gtx
"""

import sys
from pathlib import Path

import numpy as np
import rasterio

TARGET = Path(__file__).resolve().parent.parent / "coreg_dask" / "data" / "egm96_15.npz"


def main(source: str) -> None:
    with rasterio.open(source) as grid:
        centimetres = np.rint(grid.read(1) * 100).astype(np.int16)
        transform = np.array(grid.transform[:6])
    # Steps along each row are small numbers, which compress to a fifth of the original.
    steps = np.diff(centimetres, axis=1, prepend=np.int16(0))
    np.savez_compressed(TARGET, centimetre_steps=steps, transform=transform)


if __name__ == "__main__":
    main(sys.argv[1])

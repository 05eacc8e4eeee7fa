"""Write tests/releases/format_1.zip: small folders as release 0.1.0 left them, with their inputs.

mkdir /tmp/old && git archive 8010441 | tar -x -C /tmp/old
PYTHONPATH=/tmp/old .venv/bin/python -P tools/make_format_1_fixtures.py
"""

import re
import shutil
import tempfile
import zipfile
from pathlib import Path

from coreg_dask.graph.runner import Runner
from coreg_dask.pipeline.demo import cameras, write_inputs
from coreg_dask.stages.delivery import write_raster
from coreg_dask.stages.workspace import Workspace

import coreg_dask
from coreg_dask.synthetic.town import Picture, Town, Waves

TARGET = Path(__file__).parents[1] / "tests/releases/format_1.zip"
PLACEHOLDER = "@ROOT@"  # the reports name their inputs by absolute paths


def write_folders(root: Path) -> None:
    scenes, sheets = write_inputs(str(root / "inputs"), Town(), cameras((420, 420), 3), {})
    shutil.rmtree(root / "inputs/.coreg-dask")
    coreg_dask.run(scenes[:2], root / "run", map=sheets)
    images = [str(root / f"inputs/{name}.tif") for name in "abc"]
    for date, path in enumerate(images):
        picture = Picture.ortho(Town(), date, (200, 200), Waves() if date else None)
        write_raster(Workspace(Runner(), str(root / "scratch")), picture, picture.bands, path)
    coreg_dask.coregister(*images[:2], root / "coregister", format="zarr")
    coreg_dask.bands(*images[:2], root / "bands", format="zarr")
    coreg_dask.assess(root / "coregister")


def main() -> None:
    assert coreg_dask.__version__ == "0.1.0"
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(TARGET, "w", zipfile.ZIP_LZMA) as archive:
        write_folders(root := Path(folder))
        for path in sorted(path for path in root.rglob("*") if path.is_file()):
            data = path.read_bytes()
            if path.stem == "report":
                data = data.replace(folder.encode(), PLACEHOLDER.encode())
                data = re.sub(rb"base64,[\w+/=]+", b"base64,", data)  # the page's pictures, which no test reads
            assert folder.encode() not in data, path
            archive.writestr(str(path.relative_to(root)), data)


if __name__ == "__main__":
    main()

"""Draw docs/before-after.jpg from the demo: python tools/make_readme_picture.py demo-output"""

import sys
from pathlib import Path

import coreg_dask

if __name__ == "__main__":
    figure = coreg_dask.Result(sys.argv[1]).plot("map_overlay", scene="scene_20150325")
    figure.savefig(Path(__file__).parent.parent / "docs" / "before-after.jpg", dpi=90, pil_kwargs={"quality": 85})

"""What a first job says while it compiles, and what later ones find."""

import os
import subprocess
import sys

SCRIPT = """
import logging, numpy as np
from coreg_dask.imaging.bands import Bands
logging.basicConfig(level=logging.INFO)
assert Bands().decode(np.ones((1, 2, 2), "float32")).sum() == 4
"""


def test_compiling_is_announced_and_is_done_once(tmp_path):
    def said():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, check=True).stderr

    assert said().count(b"compiling for this processor") == 1
    assert said() == b""

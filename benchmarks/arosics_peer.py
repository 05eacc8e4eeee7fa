"""Run AROSICS on a pair. It needs an environment of its own: python arosics_peer.py REFERENCE SENSED OUT"""

import sys

from arosics import COREG_LOCAL

if __name__ == "__main__":
    reference, sensed, out = sys.argv[1:]
    options = {"window_size": (256, 256), "max_shift": 12, "fmt_out": "GTIFF", "q": True, "nodata": (0, 0)}
    COREG_LOCAL(reference, sensed, grid_res=1024, path_out=out, **options).correct_shifts()

"""`python -m coreg_dask`."""

import sys

from coreg_dask.cli.main import main

sys.exit(main())

"""The release number, and the version of what it stores."""

__version__ = "0.2.0"

# Of report.json, stack.zarr and the job record. Raise it only together with a migration.
FORMAT_VERSION = 2

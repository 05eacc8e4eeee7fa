#!/usr/bin/env bash
# Usage: make_environment.sh FOLDER PYTHON_VERSION {lowest-direct | highest}
# Makes an environment for the tests, with the lowest or the highest versions that pyproject.toml allows.
set -euo pipefail
cd "$(dirname "$0")/.."
folder="$1" version="$2" resolution="$3"

python="python$version"
if ! "$python" --version >/dev/null 2>&1 && command -v pyenv >/dev/null; then
  python="$(pyenv prefix "$version")/bin/python"
fi
"$python" -m venv --clear --without-pip "$folder"

.venv/bin/python -m pip install --quiet uv
uv() { .venv/bin/uv --quiet pip "$@" --python "$folder/bin/python"; }
# The tools of the tests have no lower bounds, so they are added once the package's own dependencies are fixed.
uv compile --resolution "$resolution" --only-binary :all: --extra s3 pyproject.toml >/dev/null --output-file "$folder/pins.txt"
uv install --constraint "$folder/pins.txt" --editable ".[dev,s3]"

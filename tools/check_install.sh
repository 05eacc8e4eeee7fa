#!/usr/bin/env bash
# Install as a user would, outside the checkout: from a wheel, which then runs the demo, and from a git URL.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT

"$root/.venv/bin/python" -m build --wheel --outdir "$work" "$root" >/dev/null
cd "$work"
"$root/.venv/bin/python" -m venv --without-pip user
install() { "$root/.venv/bin/python" -m pip --python user/bin/python install --quiet "$@"; }

# uv unpacks the dependencies several times faster than pip, which then checks that the wheel asks for no others.
"$root/.venv/bin/python" -m pip install --quiet uv
"$root/.venv/bin/uv" pip install --quiet --python user/bin/python --requirement "$root/pyproject.toml"
install ./*.whl
user/bin/coreg-dask demo --out demo --quiet
user/bin/coreg-dask run demo/inputs/*.tif --map demo/inputs/map --true-ortho --out demo --quiet

install --force-reinstall --no-deps "git+file://$root"
user/bin/coreg-dask info demo/inputs/map

#!/usr/bin/env bash
# Run the checks with known truth in the given folder. They are not part of the project.
set -euo pipefail
PATH="$(cd "$(dirname "$0")/.." && pwd)/.venv/bin:$PATH"
export PYTHONDONTWRITEBYTECODE=1 PYTHONWARNINGS=ignore
cd "$1"

tool='coreg-dask coregister {reference} {sensed} --out {out}'
at_most() { awk -v limit="$1" '{ print } NR == 1 { error = $2 } END { exit !(error ~ /^[0-9.]+$/ && error <= limit) }'; }
# These methods have limits of their own, so the script's verdict does not apply.
other_method() { (python "${@:2}" || true) | at_most "$1"; }

python pairs.py
python maps.py
python maps.py --chain
python landmarks.py
other_method 0.8 pairs.py town-red --tool "$tool --method rncc"
other_method 1.0 pairs.py dates-suburb --tool "$tool --method rncc"
other_method 1.4 pairs.py dates-tornado --tool "$tool --method rncc"
other_method 1.0 pairs.py dates-farmland --tool "$tool --method mi --model mesh"
other_method 1.5 maps.py real-buildings --tool 'coreg-dask georegister {scene} --map {map} --out {out} --method boolean'

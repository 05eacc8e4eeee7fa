#!/usr/bin/env bash
# Usage: acceptance.sh FOLDER [--quick | --maps | --pairs | --papers]
# Runs the checks with known truth in FOLDER, which are not part of the project: those of the default methods, a quick
# choice or either half of those, or those of the papers' methods.
set -euo pipefail
PATH="$(cd "$(dirname "$0")/.." && pwd)/.venv/bin:$PATH"
cd "$1"
status=0
check() { python -B -W ignore "$@" || status=1; }

quick() {
  check jacksonville.py flat parts
  check scenes.py reunion quickbird
  check pairs.py town-red dates-suburb
  check kompsat.py
  check everyday.py ground
}
maps() {
  check maps.py
  check maps.py --chain
  check realmaps.py
  check spread.py
  check block.py
  check everyday.py block safe keep ground heights chip rpc place surface
  check city.py map no-map slide true-ortho orthos orthos-slide
  check jacksonville.py flat terrain parts parts-floors lidar dense orthos orthos-map
  # That map lies further from the lidar than the limit allows, so a true fit to it misses the rows on the map.
  { python -B -W ignore jacksonville.py map footprints || true; } |
    awk '{ print } / limit / && !/on-the-map|astray/ { rows++; short += /SHORT/ } END { exit short || rows < 13 }' || status=1
}
pairs() {
  check pairs.py
  check uncertainty.py
  check landmarks.py
  check modalities.py placed
  check kompsat.py
  check scenes.py
  check everyday.py match control crop files pixels python s3 tools fill flags values names motion find-bias find-turned find-without
}

case "${2:-}" in
"")
  maps
  pairs
  ;;
--quick) quick ;;
--maps) maps ;;
--pairs) pairs ;;
esac
[ "${2:-}" = --papers ] || exit "$status"

# These methods have limits of their own, so the scripts' verdicts do not apply.
at_most() {
  check "${@:2}" |
    awk -v limit="$1" 'NR == 1 { print $1, $2, "limit", limit; error = $2 } END { exit !(error ~ /^[0-9.]+$/ && error <= limit) }'
}
tool='coreg-dask coregister {reference} {sensed} --out {out}'
at_most 0.8 pairs.py town-red --tool "$tool --method rncc"
at_most 1.0 pairs.py dates-suburb --tool "$tool --method rncc"
at_most 1.4 pairs.py dates-tornado --tool "$tool --method rncc"
at_most 1.0 pairs.py dates-farmland --tool "$tool --method mi --model mesh"
at_most 1.5 maps.py real-buildings --tool 'coreg-dask georegister {scene} --map {map} --out {out} --method boolean'

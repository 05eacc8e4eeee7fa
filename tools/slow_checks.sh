#!/usr/bin/env bash
# What .ci/run leaves out for its time. Every step runs, even after one has failed.
set -euo pipefail
cd "$(dirname "$0")/.."
source tools/steps.sh

small_benchmark() { .venv/bin/python -m benchmarks.full_scene --fraction 0.04 --dates 5 --folder "$logs/benchmark"; }
real_imagery() { make test TESTS=tests/real; }
deployment() { make test-deployment; }
image() { make test-image; }
accuracy_on_maps() { accuracy --maps; }
accuracy_of_pairs() { accuracy --pairs; }

status=0
together deployment accuracy_of_pairs || status=1
together image real_imagery small_benchmark accuracy_on_maps || status=1
exit "$status"

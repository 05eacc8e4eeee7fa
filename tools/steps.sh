# Sourced from the project's root by .ci/run and tools/slow_checks.sh.

# Compiling only the modules that get imported, and keeping those, saves minutes.
unset PYTHONDONTWRITEBYTECODE
export PIP_NO_COMPILE=0 # pip reads this as the value of --compile
# As in `make test`: glibc keeps freed arrays instead of asking the kernel for every page again.
export MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456 OPENBLAS_NUM_THREADS=1

shared="$PWD/../shared"
if [ -d "$shared/data" ]; then
  export COREG_DASK_TEST_DATA="$shared/data"
fi

logs="$(mktemp -d)"
trap 'rm -r "$logs"' EXIT

# Runs the named steps at once, since none keeps two cores busy throughout, and prints each one's output whole.
together() {
  local step failed=()
  declare -A jobs
  for step in "$@"; do
    "$step" >"$logs/$step.log" 2>&1 &
    jobs[$step]=$!
  done
  for step in "$@"; do
    wait "${jobs[$step]}" || failed+=("$step")
    echo "=== $step, done by $SECONDS s"
    cat "$logs/$step.log"
  done
  if ((${#failed[@]})); then
    echo "Failed: ${failed[*]}" >&2
    return 1
  fi
}

accuracy() {
  if [ -d "$shared/acceptance" ]; then
    tools/acceptance.sh "$shared/acceptance" "$1"
  else
    echo "Skipped: the checks with known truth are not at hand."
  fi
}

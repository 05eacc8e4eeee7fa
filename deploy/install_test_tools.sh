#!/usr/bin/env bash
# Usage: install_test_tools.sh VENV_BIN FOLDER
# Puts kubectl, Compose, SeaweedFS, JupyterHub's proxy and the Dask operator's CRDs into FOLDER, from package registries
# alone.
set -euo pipefail
python="$1/python" tools="$2"
download="$(mktemp -d)"
trap 'rm -r "$download"' EXIT
mkdir -p "$tools/bin"

if ! command -v micromamba >/dev/null; then
  echo "micromamba is missing; install it, as the tests take kubectl, Compose and SeaweedFS from conda-forge." >&2
  exit 1
fi

missing=()
command -v ip >/dev/null || missing+=(iproute2)
for program in npm openssl; do
  command -v "$program" >/dev/null || missing+=("$program")
done
if ((${#missing[@]})); then
  apt-get update -qq
  apt-get install -qq --yes --no-install-recommends "${missing[@]}"
fi

npm install --silent --global --prefix "$tools" configurable-http-proxy@5.3.0

"$python" -m pip download --quiet --no-deps --dest "$download" dask-kubernetes==2026.3.0
"$python" -m zipfile --extract "$download"/dask_kubernetes-*.whl "$download/operator"
cp -r "$download"/operator/dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds "$tools"

micromamba create --quiet --yes --prefix "$tools/conda" --override-channels --channel conda-forge \
  "docker-compose>=5" "kubernetes-client>=1.27" "seaweedfs>=4.18" python=3.13
# Dask on another Python than the image's.
"$python" -m pip --python "$tools/conda/bin/python" install --quiet --constraint "$(dirname "$0")/requirements.txt" distributed
ln --symbolic --force ../conda/bin/{docker-compose,kubectl,weed} "$tools/bin"

#!/usr/bin/env bash
# Usage: build_on_stand_ins.sh FOLDER
# Builds deploy/Dockerfile into the buildah store FOLDER, as root on Debian, with no engine and no image registry.
# The bases are stand-ins: Debian's Python, and this machine's Node.js.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
store="$(realpath "$1")"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT

if ! command -v buildah >/dev/null || ! command -v mmdebstrap >/dev/null; then
  apt-get update -qq
  apt-get install -qq --yes --no-install-recommends buildah mmdebstrap
fi
node="$(realpath "$(command -v node)")"
if ldd "$node" | grep --quiet libnode; then
  echo "$node needs Debian's libraries, and the image copies only the program; put a build from nodejs.org on PATH." >&2
  exit 1
fi

# vfs works anywhere, but copies the whole image for every container.
driver=overlay
buildah() { command buildah --root "$store/$driver" --runroot "$store/run" --storage-driver "$driver" "$@"; }
buildah info >/dev/null 2>&1 || driver=vfs
echo "$driver" >"$store/driver"
export BUILDAH_ISOLATION=chroot
buildah rm --all >/dev/null
buildah rmi --all --force >/dev/null

# The build must reach the package registries as this machine does, with its apt settings and certificates.
apt-config dump Acquire >"$work/apt.conf"
mmdebstrap --quiet --variant=apt --include=python3-venv,python-is-python3 --aptopt="$work/apt.conf" bookworm "$work/base.tar"
certificates=/etc/ssl/certs/ca-certificates.crt

base="$(buildah from scratch)"
buildah add --quiet "$base" "$work/base.tar" /
buildah copy --quiet "$base" "$certificates" "$certificates"
buildah config --env PATH=/usr/local/bin:/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin --env LANG=C.UTF-8 \
  --env PIP_CERT="$certificates" --env NODE_EXTRA_CA_CERTS="$certificates" "$base"
buildah commit --quiet "$base" python-stand-in >/dev/null

buildah copy --quiet "$base" "$node" /usr/local/bin/node
buildah copy --quiet "$base" "$(dirname "$(realpath "$(command -v npm)")")/.." /usr/local/lib/node_modules/npm
buildah run "$base" ln --symbolic ../lib/node_modules/npm/bin/npm-cli.js /usr/local/bin/npm
buildah commit --quiet --rm "$base" node-stand-in >/dev/null

buildah build --quiet --pull-never --file "$root/deploy/Dockerfile" --tag coreg-dask \
  --build-arg PYTHON_IMAGE=localhost/python-stand-in --build-arg NODE_IMAGE=localhost/node-stand-in "$root"

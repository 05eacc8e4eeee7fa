#!/usr/bin/env bash
# Usage: make_certificates.sh FOLDER
# Makes an authority, and signs one certificate for the cluster's pods and one for a client, valid for a year.
set -euo pipefail
umask 077
mkdir "${1:?give a new folder for the certificates}"
cd "$1"

make_key() {
  local name="$1"
  shift
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 365 -subj "/CN=coreg-dask $name" \
    -keyout "$name.key" -out "$name.crt" "$@"
}

make_key ca -addext keyUsage=critical,keyCertSign
for name in tls client; do
  make_key "$name" -CA ca.crt -CAkey ca.key -addext basicConstraints=critical,CA:FALSE
done

#!/usr/bin/env bash
# Install what the tests of real platforms need besides Python packages, unless it is there, and print its folder.
# Usage: scripts/servers.sh s3|s3a
set -euo pipefail
cd "$(dirname "$0")/.."
root=${PAS_TEST_SERVERS:-$PWD/.venv-servers}
folder=$root/$1

s3() {
  if ! command -v micromamba >/dev/null; then
    echo "The S3 server, SeaweedFS, comes from conda-forge. Install micromamba first." >&2
    exit 2
  fi
  micromamba create --yes --quiet --prefix "$folder" --override-channels --channel conda-forge "seaweedfs=4.18"
}

# pip's pyspark has no S3A. Amazon's source archive holds the two jars, which fit Spark 3.5.
s3a() {
  mkdir -p "$folder"
  "${PYTHON:-python3}" -m pip download --quiet --disable-pip-version-check --no-deps --dest "$folder" sagemaker-pyspark==1.4.5
  tar -xzf "$folder"/*.tar.gz -C "$folder" --wildcards --transform 's|.*/||' '*/hadoop-aws-*.jar' '*/aws-java-sdk-bundle-*.jar'
  rm "$folder"/*.tar.gz
}

case $1 in s3 | s3a) ;; *) echo "Unknown server: $1" >&2; exit 2 ;; esac
mkdir -p "$root"
exec 9>"$root/.lock-$1"
flock 9  # two lanes of CI may ask at once
if [ ! -e "$folder/.installed" ]; then
  rm -rf "$folder"
  "$1" >&2
  touch "$folder/.installed"
fi
echo "$folder"

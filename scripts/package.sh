#!/usr/bin/env bash
# Build what a cluster needs into dist/, or the folder given:
#   pas_spark-*.whl     to install in an image or on Databricks
#   pas_spark.zip       for --py-files, where the nodes already have the dependencies
#   environment.tar.gz  with --environment: the package, torch and all else but pyspark, for --archives
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
with_environment=false
if [ "${1:-}" = --environment ]; then with_environment=true; shift; fi
mkdir -p "${1:-$root/dist}"
out=$(cd "${1:-$root/dist}" && pwd)

# Building from a copy keeps stale files of an earlier build out of the wheel.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/source"
cp -R "$root"/{pas_spark,pyproject.toml,setup.py,README.md} "$work/source"
"$python" -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir "$work" "$work/source"
cp "$work"/pas_spark-*.whl "$out"
# A pure wheel is a zip that Python can import from.
cp "$work"/pas_spark-*.whl "$out/pas_spark.zip"

if $with_environment; then
  # The nodes need this Python version and this kind of processor. EXTRAS=transformers adds Hugging Face models.
  "$python" -m pip install --quiet --disable-pip-version-check --target "$work/environment" \
    "${TORCH:-torch==2.13.0}" "pandas<3" "$(echo "$work"/pas_spark-*.whl)[${EXTRAS:-torch}]"
  tar -C "$work/environment" -cf - . | gzip -1 > "$out/environment.tar.gz"
fi
ls "$out"

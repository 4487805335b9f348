#!/usr/bin/env bash
# Run stages of CI. Each builds what it needs.
# Stages: tools lint demo quick spark4 connect spark35 delta cluster s3 s3a standalone iceberg notebook airflow scheduler
set -euo pipefail
cd "$(dirname "$0")/.."
unset PYTHONDONTWRITEBYTECODE  # see env.sh

in_env() {
  local environment
  environment=$(scripts/env.sh "$1")
  shift
  PATH=$environment/bin:$PATH "$@"
}
pytest_in() {
  local profile=$1 temporary status=0
  shift
  # pytest clears the older temporary folders of its other runs, which may still be going.
  temporary=$(mktemp -d)
  in_env "$profile" ${wrapper:-} python -m pytest -q -p no:cacheprovider --basetemp "$temporary/tests" "$@" || status=$?
  rm -rf "$temporary"
  return "$status"
}
# With only loopback. Whatever the tests need must be installed first.
offline_pytest_in() { wrapper=scripts/loopback.sh pytest_in "$@"; }

tools() {
  local missing=() sudo=()
  command -v java >/dev/null || missing+=(default-jre-headless)
  command -v chromedriver >/dev/null || missing+=(chromium chromium-driver)
  command -v ip >/dev/null || missing+=(iproute2)
  [ "$(id -u)" = 0 ] || sudo=(sudo)
  if [ ${#missing[@]} -gt 0 ]; then
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
  fi
}
lint() {
  in_env test ruff check .
  in_env test ruff format --check .
  in_env test mypy
  in_env test lint-imports
}
demo() { scripts/demo.sh; }
quick() { scripts/test.sh; }
spark4() { pytest_in test tests -m "second_engine and not slow"; }
# The same Spark 4, so this is also its run with ANSI mode off.
connect() { PAS_TEST_SPARK=connect PAS_TEST_ANSI=false pytest_in test tests -m "spark and not slow"; }
spark35() {
  PAS_TEST_ANSI=false pytest_in spark35 tests --ignore tests/jobs --ignore tests/test_docs.py -m "not slow"
  # ANSI mode changes only what SQL does: aggregates, casts and table writes.
  PAS_TEST_ANSI=true pytest_in spark35 tests/engines tests/tables/test_values.py tests/outputs/test_writes.py -m spark
}
delta() { PAS_TEST_SPARK=sail pytest_in sail tests/outputs/test_delta.py tests/outputs/test_delta_catalog.py tests/tables/test_delta_paths.py; }
cluster() { pytest_in test tests -m slow --ignore tests/jobs/test_airflow.py --ignore tests/platforms; }
s3() {
  scripts/servers.sh s3 >/dev/null
  offline_pytest_in test tests/platforms/test_s3*.py
}
s3a() {
  scripts/servers.sh s3 >/dev/null
  scripts/servers.sh s3a >/dev/null
  offline_pytest_in spark35 tests/platforms/test_spark_s3a.py
}
standalone() {
  scripts/servers.sh s3 >/dev/null
  offline_pytest_in test tests/platforms/test_standalone.py
}
iceberg() { PAS_TEST_SPARK=sail offline_pytest_in sail tests/platforms/test_iceberg.py; }
notebook() { PAS_TEST_SPARK=sail offline_pytest_in sail tests/platforms/test_notebook.py; }
airflow() {
  scripts/env.sh airflow >/dev/null
  pytest_in test tests/jobs/test_airflow.py
}
scheduler() {
  scripts/env.sh airflow >/dev/null
  scripts/servers.sh s3 >/dev/null
  offline_pytest_in test tests/platforms/test_scheduler.py
}

for stage in "$@"; do
  started=$SECONDS
  echo "== $stage"
  "$stage"
  echo "== $stage passed in $((SECONDS - started)) s"
done

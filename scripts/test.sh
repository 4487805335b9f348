#!/usr/bin/env bash
# Build an environment, and run the quick tests in two processes. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
unset PYTHONDONTWRITEBYTECODE  # see env.sh
environment=$(scripts/env.sh test)
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}  # or NumPy and torch in the two would fight for the cores
PATH=$environment/bin:$PATH exec python -m pytest -q -n 2 --dist loadgroup -m "not slow and not second_engine" "$@"

#!/usr/bin/env bash
# Build an environment, and run `pas-spark demo` in it.
set -euo pipefail
unset PYTHONDONTWRITEBYTECODE  # see env.sh
environment=$("$(dirname "$0")/env.sh" demo)
PATH=$environment/bin:$PATH exec pas-spark demo "$@"

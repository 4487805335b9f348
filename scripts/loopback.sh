#!/usr/bin/env bash
# Run a command in a network namespace that has only loopback, so that no default can reach another machine.
# Where the system allows no namespace, the command runs without one, and the tests that need one skip.
set -euo pipefail
isolate=(unshare --net)
[ "$(id -u)" = 0 ] || isolate+=(--map-root-user)
unset http_proxy https_proxy all_proxy HTTP_PROXY HTTPS_PROXY ALL_PROXY
export AWS_EC2_METADATA_DISABLED=true SPARK_LOCAL_IP=127.0.0.1 SPARK_LOCAL_HOSTNAME=localhost
if "${isolate[@]}" ip link set lo up 2>/dev/null; then
  exec "${isolate[@]}" sh -c 'ip link set lo up && exec "$@"' sh "$@"
fi
echo "No network namespace can be made here, so this runs without one." >&2
exec "$@"

#!/usr/bin/env bash
# Ends the cluster and removes all that it made.
set -euo pipefail
state=${CLUSTER:?run it through make}
[ -d "$state" ] || exit 0

touch "$state/cgroups"
# The process is ended only if it is still the cluster's: its number may have been given out again.
if pid=$(cat "$state/pid" 2>/dev/null) && grep -qs "/$(basename "$state")$" "/proc/$pid/cgroup"; then kill -KILL "$pid"; fi
while read -r group; do
  # A cgroup can go once its last process has.
  until [ ! -d "$group" ] || find "$group" -depth -type d -exec rmdir {} + 2>/dev/null; do
    ((SECONDS < 120)) || { echo "$group still has processes" >&2 && exit 1; }
    sleep 0.2
  done
done <"$state/cgroups"
rm -rf "$state"

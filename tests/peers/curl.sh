#!/bin/sh
# Usage: curl.sh ADDRESS [METHOD TARGET BODY_SIZE]...
set -eu
address=$1 && shift
while [ $# -gt 0 ]; do
  upload=$([ "$3" = 0 ] || echo --data-binary @-)
  # shellcheck disable=SC2086 # $upload is no word, or two.
  answer=$(head -c "$3" /dev/zero | curl -sS -w '\n%{http_code}' -H 'Host: orders' -X "$1" $upload "http://$address$2")
  echo "$answer" | tac | paste -sd ' '
  shift 3
done

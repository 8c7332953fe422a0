#!/usr/bin/env bash
# Makes the root folder of an image from programs and the libraries that they link. Usage: rootfs.sh FOLDER PROGRAM...
set -euo pipefail
root=$1 bin=$1/usr/local/bin
umask 022 && rm -rf "$root" && mkdir -p "$bin" && mkdir -m 1777 "$root/tmp"

for program in "${@:2}"; do
  [ -x "$program" ] || { echo "$program is missing; on Debian, make packages installs it" >&2 && exit 1; }
  install --strip "$program" "$bin"
  # ldd fails on a static program, which needs nothing.
  { ldd "$program" 2>/dev/null | grep -o '/[^ ]*' || true; } | xargs -r cp --dereference --parents -t "$root"
done
if [ -e "$bin/busybox" ]; then
  for applet in $("$bin/busybox" --list | grep -vx busybox); do ln -s busybox "$bin/$applet"; done
fi

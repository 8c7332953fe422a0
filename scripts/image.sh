#!/usr/bin/env bash
# Packs a folder as an image, with no container engine. `docker load`, `ctr images import` and `kind load
# image-archive` read the result. Usage: image.sh FOLDER NAME:TAG ENTRYPOINT-AS-JSON OUT.tar
set -euo pipefail
root=$1 name=$2 entrypoint=$3 out=$4 work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

tar --create --file "$work/layer.tar" --sort name --mtime @0 --owner 0 --group 0 --directory "$root" .
cat >"$work/config.json" <<END
{"architecture": "$(uname -m | sed 's/x86_64/amd64/; s/aarch64/arm64/')", "os": "linux",
 "config": {"Entrypoint": $entrypoint, "User": "65532:65532", "Env": ["PATH=/usr/local/bin"]},
 "rootfs": {"type": "layers", "diff_ids": ["sha256:$(sha256sum <"$work/layer.tar" | cut -d ' ' -f 1)"]}}
END
echo "[{\"Config\": \"config.json\", \"RepoTags\": [\"$name\"], \"Layers\": [\"layer.tar\"]}]" >"$work/manifest.json"
mkdir -p "$(dirname "$out")"
tar --create --file "$out" --directory "$work" manifest.json config.json layer.tar

#!/usr/bin/env bash
# Runs a command where it can reach the cluster.
set -euo pipefail
state=${CLUSTER:?run it through make}
unset http_proxy https_proxy HTTP_PROXY HTTPS_PROXY
KUBECONFIG=$state/kubeconfig KUBECACHEDIR=$state/cache exec nsenter --target "$(cat "$state/pid")" --net "$@"

#!/usr/bin/env bash
# Installs Bowline on the cluster in KUBECONFIG, and runs the suite. Usage: run.sh SUITE CHART VERSION [SUITE'S FLAGS...]
set -euo pipefail
report=$(dirname "$0")/report.yaml

kubectl apply --server-side --filename "$GATEWAY_API_CRDS"
# There is no load balancer, and the suite reaches cluster IPs.
helm upgrade --install bowline "$2" --namespace bowline-system --create-namespace --wait \
  --set gateway.replicas=1,gateway.serviceType=ClusterIP,gateway.resources.requests.cpu=10m
kubectl wait --for=create --for=condition=Accepted gatewayclass/bowline --timeout=60s
"$1" -test.v -test.timeout 30m --gateway-class bowline --conformance-profiles GATEWAY-HTTP,GATEWAY-GRPC \
  --organization bowline --project bowline --url bowline.dev --contact bowline.dev --version "$3" \
  --report-output "$report" "${@:4}"

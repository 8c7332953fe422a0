apiVersion: v2
name: bowline
description: mTLS, API versions, rate limits and circuit breakers for Kubernetes, from five resources
type: application
version: 0.1.0
# Native sidecars, match conditions on webhooks and the sleep hook.
kubeVersion: ">=1.30.0-0"

# One larger budget across all replicas, and retries.
namespace: production
resources: [../base]
patches:
- target: {kind: RateLimit}
  patch: |
    - {op: replace, path: /spec/requests, value: 2000}
    - {op: add, path: /spec/scope, value: Global}
- target: {kind: CircuitPolicy}
  patch: |
    - {op: add, path: /spec/retry, value: {attempts: 2, perTryTimeout: 900ms}}

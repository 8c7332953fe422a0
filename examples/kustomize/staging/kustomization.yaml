# Everyone in the namespace may call, and the limit and the breaker only report what they would do.
namespace: staging
resources: [../base]
patches:
- target: {kind: MeshService}
  patch: |
    - {op: remove, path: /spec/allow}
- target: {kind: RateLimit}
  patch: |
    - {op: add, path: /spec/mode, value: Shadow}
- target: {kind: CircuitPolicy}
  patch: |
    - {op: add, path: /spec/breaker/mode, value: Observe}

apiVersion: bowline.dev/v1alpha1
kind: MeshService
metadata: {name: orders}
spec:
  selector: {app: orders}
  ports: [{name: http, port: 80, targetPort: 8080}]
  allow: [{serviceAccount: web}]
---
apiVersion: bowline.dev/v1alpha1
kind: RateLimit
metadata: {name: orders}
spec:
  service: orders
  requests: 100
  key: {from: Caller}
---
apiVersion: bowline.dev/v1alpha1
kind: CircuitPolicy
metadata: {name: orders}
spec:
  service: orders
  timeout: 2s
  breaker: {failureRate: 50}

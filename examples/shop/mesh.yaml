# The shop's policy. The gateway and web may call orders; only orders may call payments.
apiVersion: v1
kind: Namespace
metadata:
  name: shop
  labels: {bowline.dev/inject: enabled}
---
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: edge, namespace: shop}
spec:
  gatewayClassName: bowline
  listeners:
  - {name: http, port: 80, protocol: HTTP}
---
# With no `allow`, every identity in the namespace may call. From outside, /shop/v1/x arrives as /v1/x.
apiVersion: bowline.dev/v1alpha1
kind: MeshService
metadata: {name: orders, namespace: shop}
spec:
  selector: {app: orders}
  ports:
  - {name: http, port: 80, targetPort: 8080, protocol: HTTP}
  versioning: {default: v2}
  expose:
    gateway: {name: edge}
    pathPrefix: /shop
    stripPrefix: true
---
# Responses announce these dates, and from the sunset on they are 410.
apiVersion: bowline.dev/v1alpha1
kind: ApiVersion
metadata: {name: orders-v1, namespace: shop}
spec:
  service: orders
  version: v1
  selector: {version: v1}
  deprecatedAt: "2026-06-01T00:00:00Z"
  sunsetAt: "2031-01-01T00:00:00Z"
  docsUrl: https://docs.example.com/orders/v2
---
apiVersion: bowline.dev/v1alpha1
kind: ApiVersion
metadata: {name: orders-v2, namespace: shop}
spec:
  service: orders
  version: v2
  selector: {version: v2}
---
# Each value of x-tenant has its own bucket in each replica.
apiVersion: bowline.dev/v1alpha1
kind: RateLimit
metadata: {name: orders-per-tenant, namespace: shop}
spec:
  service: orders
  requests: 10
  period: 1s
  burst: 20
  key: {from: Header, name: x-tenant}
---
apiVersion: bowline.dev/v1alpha1
kind: MeshService
metadata: {name: payments, namespace: shop}
spec:
  selector: {app: payments}
  ports:
  - {name: http, port: 80, targetPort: 8080, protocol: HTTP}
  allow:
  - serviceAccount: orders
---
apiVersion: bowline.dev/v1alpha1
kind: MeshIdentity
metadata: {name: payments, namespace: shop}
spec:
  lifetime: 1h
---
# While payments fails, its callers get the fallback at once and payments gets time to recover.
apiVersion: bowline.dev/v1alpha1
kind: CircuitPolicy
metadata: {name: payments, namespace: shop}
spec:
  service: payments
  timeout: 2s
  breaker:
    window: {calls: 100}
    minimumCalls: 10
    failureRate: 50
    openFor: 5s
  retry: {attempts: 3}
  fallback:
    response: {status: 202, contentType: application/json, body: '{"status":"QUEUED"}'}

# bowline dev examples/idempotency.yaml
# curl -i -H 'Idempotency-Key: 1' -d 9.99 http://127.0.0.1:8080/charges, twice: the second has Idempotent-Replayed
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: edge}
spec:
  gatewayClassName: bowline
  listeners: [{name: http, port: 80, protocol: HTTP}]
---
apiVersion: bowline.dev/v1alpha1
kind: MeshService
metadata: {name: payments}
spec:
  selector: {app: payments}
  ports: [{name: http, port: 80, targetPort: 8080}]
  identity: default
  expose:
    gateway: {name: edge}
  idempotency: {pathPrefix: /charges, required: true}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: payments}
spec:
  replicas: 3
  selector: {matchLabels: {app: payments}}
  template:
    metadata: {labels: {app: payments, bowline.dev/inject: enabled}}
    spec:
      containers: [{name: app, image: "bowline:dev", args: [echo, --listen, "0.0.0.0:8080"]}]

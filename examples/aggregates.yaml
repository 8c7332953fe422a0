# bowline dev examples/aggregates.yaml
# curl -i http://127.0.0.1:8080/summary/42
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: edge}
spec:
  gatewayClassName: bowline
  listeners: [{name: http, port: 80, protocol: HTTP}]
---
apiVersion: bowline.dev/v1alpha1
kind: MeshService
metadata: {name: orders}
spec:
  selector: {app: orders}
  ports: [{name: http, port: 80, targetPort: 8080}]
  identity: default
  expose:
    gateway: {name: edge}
    aggregates:
    - path: /summary/{id}
      timeout: 2s
      parts:
      - {name: order, path: "/orders/{id}"}
      - {name: reviews, service: reviews, path: "/reviews?order={id}", optional: true}
---
apiVersion: bowline.dev/v1alpha1
kind: MeshService
metadata: {name: reviews}
spec:
  selector: {app: reviews}
  ports: [{name: http, port: 80, targetPort: 8080}]
  identity: default
  # No route leads to it, so it has to allow the gateway.
  allow: [{serviceAccount: edge-bowline, methods: [GET]}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: orders}
spec:
  replicas: 1
  selector: {matchLabels: {app: orders}}
  template:
    metadata: {labels: {app: orders, bowline.dev/inject: enabled}}
    spec:
      containers: [{name: app, image: "bowline:dev", args: [echo, --listen, "0.0.0.0:8080"]}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: reviews}
spec:
  replicas: 1
  selector: {matchLabels: {app: reviews}}
  template:
    metadata: {labels: {app: reviews, bowline.dev/inject: enabled}}
    spec:
      containers: [{name: app, image: "bowline:dev", args: [echo, --listen, "0.0.0.0:8080"]}]

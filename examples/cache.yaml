# bowline dev examples/cache.yaml
# curl -i http://127.0.0.1:8080/items, twice: the second has Cache-Status: bowline; hit
apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: edge, annotations: {bowline.dev/cache-size: 128Mi}}
spec:
  gatewayClassName: bowline
  listeners: [{name: http, port: 80, protocol: HTTP}]
---
apiVersion: bowline.dev/v1alpha1
kind: MeshService
metadata: {name: catalog}
spec:
  selector: {app: catalog}
  ports: [{name: http, port: 80, targetPort: 8080}]
  identity: default
  expose:
    gateway: {name: edge}
    cache: {defaultTtl: 1m}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: catalog}
spec:
  replicas: 1
  selector: {matchLabels: {app: catalog}}
  template:
    metadata: {labels: {app: catalog, bowline.dev/inject: enabled}}
    spec:
      containers: [{name: app, image: "bowline:dev", args: [echo, --listen, "0.0.0.0:8080"]}]

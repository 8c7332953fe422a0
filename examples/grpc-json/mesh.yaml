apiVersion: gateway.networking.k8s.io/v1
kind: Gateway
metadata: {name: edge}
spec:
  gatewayClassName: bowline
  listeners: [{name: http, port: 80, protocol: HTTP}]
---
apiVersion: bowline.dev/v1alpha1
kind: MeshService
metadata: {name: health}
spec:
  selector: {app: health}
  ports: [{name: grpc, port: 80, targetPort: 8080, protocol: GRPC}]
  identity: default
  expose:
    gateway: {name: edge}
    grpcJson: {descriptorConfigMap: health}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: health}
spec:
  replicas: 1
  selector: {matchLabels: {app: health}}
  template:
    metadata: {labels: {app: health, bowline.dev/inject: enabled}}
    spec:
      containers: [{name: app, image: "bowline:dev", args: [echo, --listen, "0.0.0.0:8080"]}]

# The shop's applications, each played by `bowline echo`.
apiVersion: v1
kind: ServiceAccount
metadata: {name: web, namespace: shop}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: orders, namespace: shop}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: payments, namespace: shop}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: web, namespace: shop}
spec:
  replicas: 1
  selector:
    matchLabels: {app: web}
  template:
    metadata:
      labels: {app: web}
    spec:
      serviceAccountName: web
      containers:
      - name: app
        image: bowline:dev
        args: [echo, --listen, "0.0.0.0:8080"]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: orders-v1, namespace: shop}
spec:
  replicas: 1
  selector:
    matchLabels: {app: orders, version: v1}
  template:
    metadata:
      labels: {app: orders, version: v1}
    spec:
      serviceAccountName: orders
      containers:
      - name: app
        image: bowline:dev
        args: [echo, --listen, "0.0.0.0:8080"]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: orders-v2, namespace: shop}
spec:
  replicas: 1
  selector:
    matchLabels: {app: orders, version: v2}
  template:
    metadata:
      labels: {app: orders, version: v2}
    spec:
      serviceAccountName: orders
      containers:
      - name: app
        image: bowline:dev
        args: [echo, --listen, "0.0.0.0:8080"]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: payments, namespace: shop}
spec:
  replicas: 2
  selector:
    matchLabels: {app: payments}
  template:
    metadata:
      labels: {app: payments}
    spec:
      serviceAccountName: payments
      containers:
      - name: app
        image: bowline:dev
        args: [echo, --listen, "0.0.0.0:8080"]

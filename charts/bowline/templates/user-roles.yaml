apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: bowline-view
  labels:
    {{- include "bowline.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
# Whoever may see a namespace's workloads may see their policy, which holds no secrets.
- apiGroups: [bowline.dev]
  resources: [apiversions, circuitpolicies, meshidentities, meshservices, ratelimits]
  verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: bowline-edit
  labels:
    {{- include "bowline.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
# Whoever may change a namespace's workloads may change their policy. Statuses stay the operator's.
- apiGroups: [bowline.dev]
  resources: [apiversions, circuitpolicies, meshidentities, meshservices, ratelimits]
  verbs: [create, update, patch, delete, deletecollection]

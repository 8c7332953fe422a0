apiVersion: v1
kind: ServiceAccount
metadata:
  name: bowline
  namespace: {{ .Release.Namespace }}
  labels: {{- include "bowline.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: bowline
  labels: {{- include "bowline.labels" . | nindent 4 }}
rules:
# What teams declare.
- apiGroups: [bowline.dev]
  resources: [apiversions, circuitpolicies, meshidentities, meshservices, ratelimits]
  verbs: [list, watch]
# Accepted and Ready.
- apiGroups: [bowline.dev]
  resources: [apiversions/status, circuitpolicies/status, meshidentities/status, meshservices/status, ratelimits/status]
  verbs: [patch]
# Pods are the endpoints and the proxies. A namespace's label says whether it is meshed.
- apiGroups: [""]
  resources: [pods, namespaces]
  verbs: [list, watch]
# A Service for each MeshService and Gateway, a ServiceAccount for each Gateway, and the trust bundle in each meshed
# namespace. It reads an object before it applies one, so as not to overwrite somebody else's.
- apiGroups: [""]
  resources: [services, serviceaccounts, configmaps]
  verbs: [get, list, watch, create, patch]
# The Secret that a MeshIdentity asks for with secretName, which goes when that does. RBAC cannot limit this to
# Bowline's own Secrets; the operator lists only those, by label.
- apiGroups: [""]
  resources: [secrets]
  verbs: [get, list, watch, create, patch, delete]
# A Deployment for each Gateway.
- apiGroups: [apps]
  resources: [deployments]
  verbs: [get, list, watch, create, patch]
# The routes that gateways serve, among them one for each `expose`, which goes when `expose` does.
- apiGroups: [gateway.networking.k8s.io]
  resources: [httproutes]
  verbs: [get, list, watch, create, patch, delete]
# The gateways to run.
- apiGroups: [gateway.networking.k8s.io]
  resources: [gateways]
  verbs: [list, watch]
# It creates the class bowline once Gateway API is installed.
- apiGroups: [gateway.networking.k8s.io]
  resources: [gatewayclasses]
  verbs: [list, watch, create]
# The statuses that Gateway API asks of an implementation.
- apiGroups: [gateway.networking.k8s.io]
  resources: [gatewayclasses/status, gateways/status, httproutes/status]
  verbs: [patch]
# An agent proves its pod's identity with a ServiceAccount token.
- apiGroups: [authentication.k8s.io]
  resources: [tokenreviews]
  verbs: [create]
# It tells a pod on the host's network that it got no sidecar.
- apiGroups: [events.k8s.io]
  resources: [events]
  verbs: [create]
# It gives the API server the roots of its own webhook.
- apiGroups: [admissionregistration.k8s.io]
  resources: [mutatingwebhookconfigurations]
  resourceNames: [bowline]
  verbs: [list, watch, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: bowline
  namespace: {{ .Release.Namespace }}
  labels: {{- include "bowline.labels" . | nindent 4 }}
rules:
# Each step of a root rotation replaces the CA's Secret, if nobody else has.
- apiGroups: [""]
  resources: [secrets]
  resourceNames: [bowline-ca]
  verbs: [update]
# The election of the replica that writes.
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [bowline]
  verbs: [get, patch]
# It makes that Lease on the first start.
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
{{- range list "ClusterRole" "Role" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ . }}Binding
metadata:
  name: bowline
  {{- if eq . "Role" }}
  namespace: {{ $.Release.Namespace }}
  {{- end }}
  labels: {{- include "bowline.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ . }}, name: bowline}
subjects: [{kind: ServiceAccount, name: bowline, namespace: {{ $.Release.Namespace }}}]
{{- end }}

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
# namespace. It reads an object before it applies one, so as not to overwrite somebody else's. It also watches, by
# name, the ConfigMaps that `grpcJson` names.
- apiGroups: [""]
  resources: [services, serviceaccounts, configmaps]
  verbs: [get, list, watch, create, patch]
# The Secret that a MeshIdentity asks for with secretName, which goes when that does; and the certificates and
# credentials that Gateways and `expose.auth` name. RBAC cannot limit this to those; the operator lists its own by
# label, and watches the others by name.
- apiGroups: [""]
  resources: [secrets]
  verbs: [get, list, watch, create, patch, delete]
# A Deployment for each Gateway.
- apiGroups: [apps]
  resources: [deployments]
  verbs: [get, list, watch, create, patch]
# The last ten accepted specs of each object.
- apiGroups: [apps]
  resources: [controllerrevisions]
  verbs: [list, watch, create, patch, delete]
# The routes that gateways serve, among them one for each `expose`, which goes when `expose` does.
- apiGroups: [gateway.networking.k8s.io]
  resources: [httproutes]
  verbs: [get, list, watch, create, patch, delete]
# The gateways to run, their other routes, and leave to refer across namespaces.
- apiGroups: [gateway.networking.k8s.io]
  resources: [gateways, grpcroutes, referencegrants]
  verbs: [list, watch]
# The addresses of the Services outside the mesh that routes lead to.
- apiGroups: [discovery.k8s.io]
  resources: [endpointslices]
  verbs: [list, watch]
# It creates the class bowline once Gateway API is installed.
- apiGroups: [gateway.networking.k8s.io]
  resources: [gatewayclasses]
  verbs: [list, watch, create]
# The statuses that Gateway API asks of an implementation.
- apiGroups: [gateway.networking.k8s.io]
  resources: [gatewayclasses/status, gateways/status, grpcroutes/status, httproutes/status]
  verbs: [patch]
# An agent proves its pod's identity with a ServiceAccount token.
- apiGroups: [authentication.k8s.io]
  resources: [tokenreviews]
  verbs: [create]
# It tells of what needs a person.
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

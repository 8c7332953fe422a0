# One image is the operator, the sidecars and the gateways. Build it, and push it to a registry of yours.
image:
  repository: bowline
  tag: dev
  pullPolicy: IfNotPresent
  # Names of Secrets, which must exist in this namespace and in each meshed one.
  pullSecrets: []

# The first part of every SPIFFE ID. Choose it before the first install: pods of two trust domains refuse each other.
trustDomain: cluster.local
# The longest lifetime that a MeshIdentity may ask for.
maxLifetime: 30d

ca:
  # The built-in root is rotated, with its key, at half of this.
  rootLifetime: 365d
  # Sign with your own CA instead: a Secret in this namespace with tls.crt, tls.key and ca.crt, as cert-manager writes it.
  issuerSecret: ""

# Without a URL, Global rate limits and idempotency keys are in the leader's memory, and are lost when the leader changes.
redis:
  # redis://[user@]host[:port][/db], or rediss:// for TLS.
  url: ""
  # A Secret in this namespace with the key password.
  passwordSecret: ""
  # A Secret in this namespace with the key ca.crt. TLS needs it, since the image trusts no root.
  caSecret: ""

# What the idempotency keys and responses of one service may take, such as 64Mi. In memory, all services may take four
# times as much. Empty: 4Gi in Redis; in memory, a quarter of the operator's limit for one service, and half for all.
idempotencySize: ""

telemetry:
  # Which requests are logged, as JSON on standard output: All, Failures or "Off".
  accessLog: {sidecars: Failures, gateways: All}
  tracing:
    # The host:port of a collector that takes OTLP over plaintext gRPC. Without one, no spans are sent.
    endpoint: ""
    # The percentage of new traces that are sampled.
    sampling: 1
  # These two need the Prometheus Operator's CRDs, and the labels by which your Prometheus selects them.
  podMonitor: {enabled: false, labels: {}}
  alerts: {enabled: false, labels: {}}
  # A ConfigMap for the sidecar of Grafana's chart.
  grafanaDashboard: {enabled: false, labels: {grafana_dashboard: "1"}}

crds:
  # They are upgraded with the release, and stay when it is uninstalled.
  install: true

operator:
  replicas: 2
  logLevel: info
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 1Gi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

# A pod can override these with annotations such as bowline.dev/proxy-memory-limit.
sidecar:
  resources:
    requests: {cpu: 10m, memory: 64Mi}
    limits: {memory: 512Mi}

# A Gateway can override these with bowline.dev/replicas, bowline.dev/service-type and the same annotations as a pod.
gateway:
  replicas: 2
  serviceType: LoadBalancer
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 1Gi}

kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
networking:
  # The suite tests traffic capture over IPv6 too.
  ipFamily: dual

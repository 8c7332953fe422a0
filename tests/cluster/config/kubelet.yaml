apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
# Nothing outside the cluster's network namespace can reach it.
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
cgroupDriver: cgroupfs
failCgroupV1: false
failSwapOn: false
clusterDNS: [10.250.0.1]
clusterDomain: cluster.local
resolvConf: ""
makeIPTablesUtilChains: false
volumePluginDir: /var/lib/volume-plugins
oomScoreAdj: 0
# The disk is the host's, so how full it is must neither evict pods nor remove images.
evictionHard: {memory.available: 100Mi}
imageGCHighThresholdPercent: 100

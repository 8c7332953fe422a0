#!/usr/bin/env bash
# The first process of the cluster's namespaces; ending it ends everything. It runs in the cluster's folder.
set -euo pipefail
unset http_proxy https_proxy HTTP_PROXY HTTPS_PROXY
hostname node

# Its own view of everything that the kubelet and containerd write to.
hierarchies=$(grep ' /sys/fs/cgroup/' /proc/mounts)
mount -t sysfs sysfs /sys && mount -t tmpfs tmpfs /sys/fs/cgroup && mount -t tmpfs tmpfs /run
while read -r _ folder type options _; do mkdir "$folder" && mount -t "$type" -o "$options" cgroup "$folder"; done <<<"$hierarchies"
mkdir lib log && mount --bind lib /var/lib && mount --bind log /var/log
mount --make-rshared /
# The kubelet would set these for the whole machine, unless it finds them set.
for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
  kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
  file=$(mktemp -p /run) && echo "${setting#*=}" >"$file" && mount --bind "$file" "/proc/sys/${setting%=*}"
done

# Both ends of the node's link are inside.
sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0
ip link set lo up && ip link add eth0 up type veth peer name nowhere && ip link set nowhere up
ip address add 10.250.0.1/24 dev eth0 && ip address add fd00:250::1/64 dev eth0
ip route add default dev eth0 && ip -6 route add default dev eth0
mkdir /run/cni && cp bridge.conflist /run/cni

start() { "$@" >"$1.log" 2>&1 & }
await() { until "$@" >/dev/null 2>&1; do sleep 0.2; done; }
# Starts the program again whenever it ends, once there is no file <program>.paused.
keep() { while await test ! -e "$1.paused"; do "$@" >>"$1.log" 2>&1 || true; done & }
export KUBECONFIG=$PWD/kubeconfig KUBECACHEDIR=$PWD/cache
openssl genrsa -out signing.key 2048
start containerd --config containerd.toml
start etcd --data-dir etcd --unsafe-no-fsync --log-level warn
keep kube-apiserver --etcd-servers http://127.0.0.1:2379 --cert-dir . --advertise-address 10.250.0.1 \
  --service-cluster-ip-range 10.96.0.0/16,fd00:96::/112 --token-auth-file tokens.csv --authorization-mode RBAC \
  --service-account-issuer https://kubernetes.default.svc --service-account-key-file signing.key \
  --service-account-signing-key-file signing.key --kubelet-preferred-address-types InternalIP
await ctr version
for image in "$@"; do ctr --namespace k8s.io images import "$image"; done
await kubectl get --raw /readyz

start kube-controller-manager --kubeconfig kubeconfig --leader-elect=false --secure-port 0 --root-ca-file apiserver.crt \
  --service-account-private-key-file signing.key --flex-volume-plugin-dir /var/lib/volume-plugins
start kube-scheduler --kubeconfig kubeconfig --leader-elect=false --secure-port 0
start kubelet --kubeconfig kubeconfig --config kubelet.yaml --node-ip 10.250.0.1,fd00:250::1
start kube-proxy --kubeconfig kubeconfig --proxy-mode nftables --conntrack-max-per-core 0 --oom-score-adj 0 \
  --cluster-cidr 10.244.0.0/16,fd00:244::/64
start coredns -conf Corefile
await kubectl wait --for=condition=Ready node/node
await kubectl get serviceaccount default
touch ready
wait

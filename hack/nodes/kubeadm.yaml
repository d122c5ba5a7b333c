# The configuration of `kubeadm init` and `kubeadm join`. cluster.sh fills in the words in capitals.
apiVersion: kubeadm.k8s.io/v1beta4
kind: InitConfiguration
localAPIEndpoint: {advertiseAddress: ADDRESS}
nodeRegistration: {kubeletExtraArgs: [{name: node-ip, value: ADDRESS}]}
bootstrapTokens: [{token: nodes0.0000000000000000, ttl: 0s}]
# The checks ask for a machine of its own, and the addons for a pod network.
skipPhases: [preflight, addon]
---
apiVersion: kubeadm.k8s.io/v1beta4
kind: JoinConfiguration
controlPlane: {localAPIEndpoint: {advertiseAddress: ADDRESS}}
nodeRegistration: {kubeletExtraArgs: [{name: node-ip, value: ADDRESS}]}
discovery:
  bootstrapToken: {apiServerEndpoint: "10.77.0.1:6443", token: nodes0.0000000000000000, unsafeSkipCAVerification: true}
skipPhases: [preflight]
---
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
# The node shares the host's control groups, swap and memory.
cgroupDriver: cgroupfs
failCgroupV1: false
failSwapOn: false
oomScoreAdj: 0
imageGCHighThresholdPercent: 100
evictionHard: {nodefs.available: 0%, nodefs.inodesFree: 0%, imagefs.available: 0%}
makeIPTablesUtilChains: false
---
apiVersion: kubeadm.k8s.io/v1beta4
kind: ClusterConfiguration
kubernetesVersion: vKUBERNETES
controlPlaneEndpoint: 10.77.0.1:6443
imageRepository: registry.invalid
encryptionAlgorithm: ECDSA-P256
etcd: {local: {imageTag: ETCD}}
dns: {disabled: true}
proxy: {disabled: true}
# An API server that stops is unready first, so that the balancer has left it before it turns a request away.
apiServer:
  extraArgs:
  - {name: shutdown-delay-duration, value: 3s}

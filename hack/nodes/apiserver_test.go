package nodes

import (
	"crypto/rand"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"

	"kube-cloudkms/hack/e2e/harness"
)

func decode[T any](n *node, text string) (result T) {
	n.t.Helper()
	harness.Must(n.t, yaml.Unmarshal([]byte(text), &result))
	return result
}

func (n *node) pod() corev1.Pod {
	n.t.Helper()
	return decode[corev1.Pod](n, n.read(podFile))
}

// writePod replaces the API server's pod. An annotation lets awaitAPIServer tell it from the one before.
func (n *node) writePod(pod corev1.Pod) {
	n.t.Helper()
	pod.Annotations["kube-cloudkms/restart"] = rand.Text()
	text, err := yaml.Marshal(pod)
	harness.Must(n.t, err)
	n.write(podFile, string(text))
}

// awaitAPIServer waits until the API server is ready, and is not one that the kubelet is about to replace.
func (n *node) awaitAPIServer() {
	n.t.Helper()
	n.eventually("the API server of cp-"+n.number, n.asAdmin(`if [ -e `+podFile+` ]; then
  wanted=$(sed -n 's|^ *kube-cloudkms/restart: ||p' `+podFile+` | tr -d \"\')
  pod=$(crictl pods --quiet --state ready --label component=kube-apiserver)
  [ "$(crictl inspectp "$pod" | jq -r '.status.annotations["kube-cloudkms/restart"] // ""')" = "$wanted" ]
  crictl ps --quiet --pod "$pod" | grep .
fi
`+localKubectl+` get --raw /readyz`))
}

// restartAPIServer is the manual's `restart_apiserver`.
func (n *node) restartAPIServer() {
	n.t.Helper()
	n.logf("cp-%s$ restart_apiserver", n.number)
	n.sh(harness.Scripts(n.t, byHandPage, "Set up the shell")[0] + "restart_apiserver")
}

// restartPlugin restarts the static pod as the manual does.
func (n *node) restartPlugin() {
	n.t.Helper()
	n.exits(0, n.documented("docs/lifecycle.md", "crictl stop $(crictl ps -q --name kube-cloudkms)"))
	n.eventually("the plugin", "kube-cloudkms status")
}

func (n *node) kubeadmConfig() string {
	n.t.Helper()
	return n.kubectl("get -n kube-system configmap kubeadm-config -o 'jsonpath={.data.ClusterConfiguration}'")
}

// editKubeadmConfig changes the ClusterConfiguration that `kubeadm init` will get, with a command that reads the file $file.
func (n *node) editKubeadmConfig(command string) {
	n.t.Helper()
	others, cluster := n.kubeadmFile()
	n.write("/run/cluster.yaml", cluster)
	n.write("/root/kubeadm.yaml", others+n.sh("file=/run/cluster.yaml; "+command+" 2>/dev/null"))
}

func (c *cluster) addToKubeadmConfig(lines ...string) {
	c.t.Helper()
	c.nodes[0].editKubeadmConfig("cat $file; echo " + quote(strings.Join(lines, "\n")))
}

// startEncrypted writes an EncryptionConfiguration on every machine, and runs kubeadm with its flag and these further lines.
func (c *cluster) startEncrypted(file, config string, lines ...string) {
	c.t.Helper()
	for _, n := range c.nodes {
		n.write(file, config)
	}
	c.addToKubeadmConfig(append([]string{"  - {name: encryption-provider-config, value: " + file + "}"}, lines...)...)
	c.runKubeadm()
}

// kubeadmFile splits the node's file for kubeadm before its last document, which is the ClusterConfiguration.
func (n *node) kubeadmFile() (others, cluster string) {
	text := n.read("/root/kubeadm.yaml")
	split := strings.LastIndex(text, "---\n") + 4
	return text[:split], text[split:]
}

// podByKubeadm is the API server's pod that kubeadm would write, with the cluster's kubeadm-config and the patches in this directory.
func (n *node) podByKubeadm(patches string) corev1.Pod {
	n.t.Helper()
	others, _ := n.kubeadmFile()
	n.write("/run/kubeadm.yaml", "patches: {directory: "+quote(patches)+"}\n"+others+n.kubeadmConfig())
	return decode[corev1.Pod](n, n.sh("unshare --mount sh -ec "+quote(
		"mount -t tmpfs tmpfs "+manifests+"; kubeadm init phase control-plane apiserver --config /run/kubeadm.yaml >/run/said 2>&1 || cat /run/said; cat "+podFile)))
}

// requireKubeadmKeeps checks that the pod that kubeadm would write has these flags and mounts.
func (n *node) requireKubeadmKeeps(config string, mounts ...string) {
	n.t.Helper()
	container := encode(n, n.podByKubeadm("").Spec.Containers[0])
	n.requireIn(container, `"--encryption-provider-config=`+config+`"`)
	for _, mount := range mounts {
		n.requireIn(container, `"mountPath":"`+mount+`"`)
	}
}

func mountHostPath(pod *corev1.Pod, name, source, target string, kind corev1.HostPathType) {
	volume := corev1.VolumeSource{HostPath: &corev1.HostPathVolumeSource{Path: source, Type: &kind}}
	pod.Spec.Volumes = append(pod.Spec.Volumes, corev1.Volume{Name: name, VolumeSource: volume})
	pod.Spec.Containers[0].VolumeMounts = append(pod.Spec.Containers[0].VolumeMounts, corev1.VolumeMount{Name: name, MountPath: target})
}

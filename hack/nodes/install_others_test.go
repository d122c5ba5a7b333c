package nodes

import (
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"kube-cloudkms/hack/e2e/harness"
)

// The shapes take turns as the one API server of a cluster, so each reads what those before it wrote.
func TestInstallWritesFilesThatWorkForEveryShapeOfPod(t *testing.T) {
	const flag = "--encryption-provider-config"
	c := startCluster(t, 1)
	n, stock := c.nodes[0], c.nodes[0].pod()
	n.importImage()
	// The command gets the node's files as those of a machine image, since --files-only leaves a running node's writes alone.
	n.sh("for dir in etc var; do mount --mkdir --bind /$dir /image/$dir; done")
	wildcard := strings.Replace(localConfig, "  - resources: [secrets]", "  - {resources: [events], providers: [identity: {}]}\n  - resources: ['*.*']", 1)
	for _, shape := range []struct {
		stage, file, config string
		change              func(*corev1.Pod, *corev1.Container)
	}{
		{"read", "/etc/kubernetes/pki/enc.yaml", localConfig, func(_ *corev1.Pod, c *corev1.Container) {
			c.Args = []string{flag, "/etc/kubernetes/pki/enc.yaml"}
		}},
		{"write", "/etc/kubernetes/enc.yaml", strings.ReplaceAll(localConfig, "\n", "\r\n"), func(pod *corev1.Pod, c *corev1.Container) {
			c.Command = []string{"/bin/sh", "-c", "exec " + strings.Join(c.Command, " \\\n ") + " " + flag + "=/etc/kubernetes/enc.yaml"}
			mountHostPath(pod, "enc", "/etc/kubernetes/enc.yaml", "/etc/kubernetes/enc.yaml", corev1.HostPathFile)
		}},
		{"write", "/var/lib/enc/config", wildcard, func(pod *corev1.Pod, c *corev1.Container) {
			c.Command = append(c.Command, "--encryption_provider_config=/etc/enc/config", flag+"-automatic-reload")
			mountHostPath(pod, "enc", "/var/lib/enc", "/etc/enc", corev1.HostPathDirectory)
			mountHostPath(pod, "kms", socketDir, "/run/kms", corev1.HostPathDirectoryOrCreate)
		}},
	} {
		pod := stock.DeepCopy()
		shape.change(pod, &pod.Spec.Containers[0])
		// The kubelet must not start the pod before it has the plugin.
		n.sh("systemctl stop kubelet")
		n.write(shape.file, shape.config)
		n.writePod(*pod)
		n.exits(0, "kube-cloudkms install --key-uri $KEY --image "+image+" --files-only --root /image --stage "+shape.stage+"; systemctl start kubelet")
		c.exchange()
		if text := n.read(podFile); strings.Count(text, "path: "+socketDir) != 1 || strings.Contains(text, configFile) {
			t.Errorf("the pod became\n%s", text)
		}
	}

	n.twice("kube-cloudkms install --stage only", "manifest agent --reencrypt --image "+image+" --resources '*.*' --encryption-config /var/lib/enc/config")
	c.exchange()
	for _, resource := range []string{"secrets", "namespaces", "flowschemas"} {
		c.requireStoredUnder("/registry/"+resource+"/", 1, encrypted)
	}
	n.requireKubeadmKeeps("/etc/enc/config", "/etc/enc", "/run/kms")
}

// This plugin with Google's command line stands in for Google's.
func TestInstallReplacesGooglesPluginUnderTwoRunningAPIServers(t *testing.T) {
	const file, googlesImage = "/etc/kubernetes/pki/enc.yaml", "registry.invalid/google:1"
	const keyID = "kube-cloudkms status --path-to-unix-socket " + socketDir + "/google.sock --output json | jq -e .key_id"
	c := bootMachines(t, 2)
	one, two := c.nodes[0], c.nodes[1]
	runGoogles := func(n *node, key string) {
		pod := corev1.Pod{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Pod"}, ObjectMeta: metav1.ObjectMeta{Name: "kms", Namespace: "kube-system"}}
		pod.Spec = corev1.PodSpec{HostNetwork: true, Containers: []corev1.Container{{Name: "kms", Image: googlesImage, Command: []string{
			"/k8s-cloud-kms-plugin", "-logtostderr", "--key-uri", key, "-key-suffix=blue", "--path-to-unix-socket=/run/kms/google.sock",
			"--integration-test=true", "--fake-kms-port=8085", "2>&1",
		}}}}
		mountHostPath(&pod, "socket", socketDir, "/run/kms", corev1.HostPathDirectoryOrCreate)
		n.write(manifests+"kms.json", encode(n, pod))
	}
	c.emulatorOn("create-key", otherKey)
	for _, n := range c.nodes {
		n.importImage()
		n.sh("ctr -n k8s.io images tag " + image + " " + googlesImage)
		runGoogles(n, otherKey)
	}
	provider := "      - kms: {apiVersion: v2, name: google, endpoint: 'unix://" + socketDir + "/google.sock'}\n"
	c.startEncrypted(file, strings.Replace(localConfig, "providers:\n", "providers:\n"+provider, 1),
		"  extraVolumes: [{name: kms, hostPath: "+socketDir+", mountPath: "+socketDir+", pathType: DirectoryOrCreate}]")
	c.onEachNode(func(n *node) {
		runGoogles(n, harness.Key)
		n.eventually("the plugin to have the new key", keyID+" | grep -F "+firstVersion)
	})

	one.leavesAlone(1, "kube-cloudkms uninstall", "not one that `install` set up")
	c.onEachNode(func(n *node) {
		const unchanged = keyID + "; pgrep -x kube-apiserver; sha256sum " + podFile + " " + file
		before := n.sh(unchanged)
		n.leavesAlone(1, firstInstall+" --key-hierarchy=on", "Google's plugin, which cannot read hierarchy mode")
		n.twice(firstInstall, "removed "+manifests+"kms.json")
		c.requireSame("the key_id, the API server and its files", n.sh(unchanged), before)
		if n == one {
			n.leavesAlone(1, "kube-cloudkms install --key-hierarchy=on", "cp-2 is unknown")
		}
	})

	two.leavesAlone(0, "kube-cloudkms install", "--key-hierarchy=on")
	c.onEachNode(func(n *node) {
		n.twice("kube-cloudkms install --key-hierarchy=on")
		harness.Eventually(t, "a write in hierarchy mode", func() error {
			return encrypted(c.stored("/registry/secrets/default/" + n.createSecret("default", 16))[0])
		})
	})
}

// A unit of that name stands in for k3s. It starts the API server with its own file, unless the drop-in names another.
func TestInstallOnK3sLeavesItsFileAndItsRestartsAlone(t *testing.T) {
	const own, install = "/var/lib/rancher/k3s/server/cred/encryption-config.json", "kube-cloudkms install --systemd --key-uri $KEY"
	c := startCluster(t, 1)
	n := c.nodes[0]
	n.write(own, localConfig)
	n.write("/etc/rancher/k3s/k3s.yaml", n.read("/etc/kubernetes/admin.conf"))
	n.write("/root/k3s", `flag=$(sed -n 's/^- //p' /etc/rancher/k3s/config.yaml.d/zz-kube-cloudkms.yaml)
exec `+strings.Join(n.pod().Spec.Containers[0].Command, " ")+` "--${flag:-encryption-provider-config=`+own+`}"`)
	n.write("/etc/systemd/system/k3s.service", "[Service]\nExecStart=sh /root/k3s\nKillSignal=SIGKILL\n")
	n.sh(`cp "/proc/$(pgrep -x kube-apiserver)/exe" /usr/bin/kube-apiserver; rm ` + podFile)
	n.eventually("kubeadm's API server to stop", "! pgrep -x kube-apiserver")
	restart := func() {
		n.sh("systemctl restart k3s")
		c.exchange()
	}
	restart()
	n.setUp = n.asAdmin("unset KUBECONFIG")
	files := n.files()

	n.leavesAlone(1, firstInstall, "give --systemd")
	n.twice(install, "secrets-encrypt", "run `systemctl restart k3s`, and then this command again")
	restart()
	n.exits(0, install, "under aescbc:local:1", "systemctl restart k3s")
	restart()
	n.twice(install, "the stage write")
	c.requireStored(encrypted)

	for _, line := range []string{"kube-cloudkms install --stage read", "kube-cloudkms uninstall"} {
		n.exits(0, line, "systemctl restart k3s")
		restart()
		n.twice(line)
	}
	c.exchange()
	c.requireStored(underLocalKey)
	c.requireSame("the files", n.files(), files)
	c.requireSame("the lines of k3s's own file", n.read(own), localConfig)
	n.requireNoPlugin()
}

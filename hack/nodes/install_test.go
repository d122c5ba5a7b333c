package nodes

import (
	"regexp"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"kube-cloudkms/hack/e2e/harness"
)

func TestInstallEncryptsASoleNodeAsThePageShows(t *testing.T) {
	c := startCluster(t, 1)
	n, pod := c.nodes[0], c.nodes[0].pod()
	container := &pod.Spec.Containers[0]
	container.Command, container.Args = container.Command[:1], container.Command[1:]
	n.writePod(pod)
	c.exchange()

	n.leavesAlone(1, "kube-cloudkms install --image example.com/a:1 --key-uri "+otherKey, "failed      encrypt: key", "cure        compare", "the preflight failed")
	n.leavesAlone(0, firstInstall+" --dry-run", "+++ "+podFile, "+++ kubeadm-config", "+    - --encryption-provider-config="+configFile)
	n.leavesAlone(0, "kube-cloudkms uninstall")
	n.leavesAlone(0, "kube-cloudkms uninstall --dry-run", "cannot tell that this etcd is the API server's")
	n.write("/etc/kubernetes/patches/kube-apiserver+json.yaml", n.sh("kube-cloudkms manifest kubeadm-patch"))
	n.leavesAlone(1, firstInstall, "kubeadm must not get both")
	n.sh("rm -r /etc/kubernetes/patches")
	n.leavesAlone(1, "flock /etc "+firstInstall, "is running on this node")

	harness.RequireDocumented(t, installPage, firstInstall, n.exits(0, firstInstall), `(?m)^warning +latency.*(\ncure.*)?`, "", `\d+ under`, "3 under")
	c.requireStored(encrypted)
	c.exchange()
	c.requireIn(n.sh("ctr -n k8s.io images list name=="+image), "io.cri-containerd.pinned=pinned")
	// The client and Kubernetes' controllers write these three at any time.
	const others = "metadata.name!=client,metadata.name!=cluster-info,metadata.name!=kube-root-ca.crt"
	const versions = "get secrets,configmaps -A --field-selector " + others + " -o 'jsonpath={.items[*].metadata.resourceVersion}'"
	before := n.kubectl(versions)
	n.leavesAlone(0, firstInstall)
	c.requireSame("the versions of the Secrets and ConfigMaps", n.kubectl(versions), before)

	c.scenario("AnImageThatIsMissingIsPutBack", func() {
		const missing = "kube-cloudkms install --image registry.invalid/missing:1"
		files := n.files()
		n.exits(1, missing, "the kubelet cannot get the image")
		c.requireSame("the files", n.files(), files)
		n.exits(0, "kube-cloudkms status")
		n.killAfter("waiting for it on", missing)
		n.exits(0, "kube-cloudkms install", "undoing the step that another command began")
		c.requireSame("the files", n.files(), files)
		n.eventually("the plugin", "kube-cloudkms status")
	})

	c.scenario("AKeyIsNotChangedInOneGo", func() {
		const install = "kube-cloudkms install "
		version := c.emulatorOn("create-key", otherKey)
		n.leavesAlone(1, install+"--trusted-key-uri $KEY --key-uri "+otherKey, "lacks --trusted-key-uri="+otherKey)
		n.twice(install + "--trusted-key-uri " + otherKey)
		n.twice(install + "--trusted-key-uri $KEY --key-uri " + otherKey)
		n.leavesAlone(1, install+"--trusted-key-uri=", "add --trusted-key-uri="+harness.Key)
		replica := c.emulatorOn("create-key", otherKey+"-replica")
		n.twice(install + "--replica-key-uri " + otherKey + "-replica")
		n.exits(0, n.asAdmin("kube-cloudkms reencrypt --require-current "+version+" --require-current "+replica))
		c.emulatorOn("deny", harness.Key)
		n.twice(install + "--trusted-key-uri=")
		n.leavesAlone(1, install+"--path-to-unix-socket /run/other/socket.sock", "cannot move its socket")
		n.leavesAlone(1, install+"--provider-name other", "its name is stored with the data")
	})

	c.scenario("ThePodBecomesAUnitAndAPodAgain", func() {
		n.twice("kube-cloudkms install --systemd", "removed "+pluginFile)
		n.requirePluginIn("kube-cloudkms.service")
		c.exchange()
		n.twice("kube-cloudkms install --image "+image, "removed "+unitFile)
		n.requirePluginIn("kubepods")
	})

	c.scenario("ThePreflightHasThePluginsVariables", func() {
		const wrong = `GOOGLE_CLOUD_QUOTA_PROJECT=$'a\nb' kube-cloudkms `
		n.exits(1, wrong+"doctor --key-uri $KEY", "the quota project is not")
		n.leavesAlone(0, wrong+"install", "GOOGLE_CLOUD_QUOTA_PROJECT is left out")
	})
}

func TestInstallTakesTwoEncryptedMembersThroughTheStagesAndBack(t *testing.T) {
	const file, install = "/etc/kubernetes/pki/encryption.yaml", "kube-cloudkms install "
	c := bootMachines(t, 2)
	one, two := c.nodes[0], c.nodes[1]
	two.sh("hostname cp-2.example.com")
	c.startEncrypted(file, strings.Replace(localConfig, "[secrets]", "[secrets, cm]", 1))
	stock := one.kubeadmConfig()
	// The third is switched off.
	one.kubectlWith(corev1.Node{
		TypeMeta:   metav1.TypeMeta{APIVersion: "v1", Kind: "Node"},
		ObjectMeta: metav1.ObjectMeta{Name: "cp-3", Labels: map[string]string{"node-role.kubernetes.io/control-plane": ""}},
	}, "create")
	step := func(n *node, line string, texts ...string) string {
		t.Helper()
		output := n.twice(line, texts...)
		c.exchange()
		return output
	}
	c.requireNotIn(one.leavesAlone(0, firstInstall+" --dry-run", `secret: "[hidden]"`), localKey[:12])

	// The other members read the kubelet's copy of the pod, which lags behind its file.
	one.exits(0, firstInstall+"\n"+one.asAdmin("kubectl get -n kube-system pod kube-apiserver-cp-1 -o yaml | grep kmsplugin"),
		"the stage read", "do not run `kubeadm upgrade`", "run the same command on cp-2.example.com, then on cp-3")
	one.leavesAlone(1, install+"--stage write --vouch-for cp-3", "cp-2.example.com is unknown")
	step(two, firstInstall, "until `install` has run on cp-3")
	one.leavesAlone(1, install+"--stage write", "--vouch-for=cp-3")
	c.requireStored(underLocalKey)
	c.requireSame("the lines of kubeadm-config", one.kubeadmConfig(), stock)
	step(one, install+"--stage write --vouch-for cp-3", "kubeadm-config", "`kube-cloudkms install --stage write` on cp-2.example.com")
	one.kubectl("delete node cp-3")
	one.leavesAlone(1, install+"--stage only --vouch-for cp-2", "which cp-2.example.com writes with")
	two.leavesAlone(1, "kube-cloudkms uninstall", "which cp-1 writes with")
	c.requireNotIn(step(two, install+"--stage write", "rewriting the secrets", `encrypts nothing by the name "cm"`), "cm under", "--resources")
	c.requireStored(encrypted)

	backup := regexp.MustCompile(backups + `/\S+`).FindString(step(one, install+"--stage only"))
	one.requirePrivate(backup)
	c.requireIn(one.read(backup), localKey)
	step(two, install+"--stage only")
	two.leavesAlone(0, firstInstall, "the stage only")
	two.requireKubeadmKeeps(file, socketDir)

	one.leavesAlone(1, install+"--stage read", "cp-2.example.com does not list the provider identity")
	step(one, install+"--stage write", "to go back, run `kube-cloudkms install --stage write` on cp-2.example.com")
	step(two, install+"--stage write")
	step(one, install+"--stage read", "to go back")
	one.leavesAlone(1, "kube-cloudkms uninstall", "which cp-2.example.com writes with")
	step(two, install+"--stage read")
	c.requireStored(plaintext)
	step(one, "kube-cloudkms uninstall", "`kube-cloudkms uninstall` on cp-2.example.com")
	two.leavesAlone(1, install+"--stage write", "cp-1 does not list the provider kms:kube-cloudkms")
	step(two, "kube-cloudkms uninstall")
	one.requireNoPlugin()
	two.requireNoPlugin()
	c.requireNotIn(one.kubeadmConfig(), socketDir)
}

func TestInstallPreparesANewClusterAndANodeThatJoinsIt(t *testing.T) {
	c := bootMachines(t, 2)
	first, joining := c.nodes[0], c.nodes[1]
	const command = "kube-cloudkms manifest kubeadm-config"
	harness.RequireDocumented(t, byHandPage, command, first.sh(command+" 2>/dev/null"))
	first.editKubeadmConfig(command + " --cluster-configuration $file")

	// The steps by hand make the same EncryptionConfiguration as the command does.
	first.byHand().run("A new cluster", 0)
	joining.importImage()
	joining.twice("kube-cloudkms install --key-uri $KEY --image " + image + " --files-only --stage only")
	config := func(n *node) string { return encode(n, decode[any](n, n.read(configFile))) }
	c.requireSame("the providers", config(joining), config(first))

	c.runKubeadm()
	c.requireStored(encrypted)
	joining.leavesAlone(0, "kube-cloudkms install", "the stage only")
	first.kubectl("delete -n kube-system configmap kubeadm-config")
	first.leavesAlone(0, "kube-cloudkms install", "the stage only", "there is no kubeadm-config")
}

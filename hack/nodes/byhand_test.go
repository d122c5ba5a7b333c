package nodes

import (
	"slices"
	"strings"
	"testing"

	config "k8s.io/apiserver/pkg/apis/apiserver/v1"

	"kube-cloudkms/hack/e2e/harness"
)

// The headings of the page.
const (
	startPlugin   = "1. Start the plugin"
	readThrough   = "2. Let every API server read through the plugin"
	writeThrough  = "3. Let every API server write through the plugin"
	encryptStored = "4. Encrypt the Secrets that exist"
	dropIdentity  = "5. Reject plaintext"
	keepChange    = "Keep the change across upgrades"
	turnOff       = "Turn encryption off"

	doctorWithPod = `kube-cloudkms doctor --key-uri "$KEY" --apiserver-manifest "$POD"`
)

func TestTheStepsByHandTurnEncryptionOnAndOff(t *testing.T) {
	c := startCluster(t, 2)
	first := c.nodes[0]
	stockPod := first.read(podFile)
	everywhere := func(heading string, block int) {
		t.Helper()
		c.onEachNode(func(n *node) { n.run(heading, block) })
	}
	for _, n := range c.nodes {
		n.byHand()
	}

	first.requireDoctor(0, byHandPage, `kube-cloudkms doctor --key-uri "$KEY"`)
	everywhere(startPlugin, 0)
	everywhere(readThrough, 0)
	c.requireStored(plaintext)
	first.declines(dropIdentity, 0)
	everywhere(writeThrough, 0)
	first.run(encryptStored, 0)
	c.requireStored(encrypted)
	everywhere(dropIdentity, 0)
	for _, n := range c.nodes {
		n.requireDoctor(0, byHandPage, doctorWithPod)
		n.requirePrivate(podFile, pluginFile, configFile)
		n.requirePatchesKeepThePod()
	}
	first.declines(readThrough, 0)
	first.declines("A new cluster", 0)

	// An upgrade has dropped the flag and the mounts.
	first.write(podFile, stockPod)
	first.exits(0, harness.Scripts(t, "docs/troubleshooting.md", "The API server does not come back")[1])
	c.exchange()

	first.run(keepChange, 0)
	everywhere(keepChange, 1)
	first.requireKubeadmKeeps(configFile, "/etc/kubernetes/encryption", socketDir)
	first.declines(turnOff, 1)
	first.declines(turnOff, 3)

	everywhere(turnOff, 0)
	everywhere(turnOff, 1)
	first.run(turnOff, 2)
	c.requireStored(plaintext)
	everywhere(turnOff, 3)
	first.requireNoPlugin()
}

// The two procedures share their restarts. Their edits by hand are also what doctor's cures say.
func TestTheStepsByHandMoveAClusterOffAESCBCAndEncryptMoreResources(t *testing.T) {
	const file = "/etc/kubernetes/pki/encryption.yaml"
	c := bootMachines(t, 2)
	first := c.nodes[0]
	for _, n := range c.nodes {
		n.byHand().setUp += "CONFIG=" + file
	}
	c.startEncrypted(file, strings.TrimSuffix(localConfig, "      - identity: {}\n"))
	type entries = []config.ResourceConfiguration
	entryOf := func(printed string) config.ResourceConfiguration {
		return decode[config.EncryptionConfiguration](first, printed).Resources[0]
	}
	editEverywhere := func(change func(entries) entries, then string) {
		t.Helper()
		c.onEachNode(func(n *node) {
			edited := decode[config.EncryptionConfiguration](n, n.read(file))
			edited.Resources = change(edited.Resources)
			n.write(file, encode(n, edited))
			n.exits(0, then)
			n.awaitAPIServer()
			n.kubectl(`create configmap "map-$RANDOM$RANDOM"`)
			for _, reader := range c.nodes {
				reader.kubectl("get $(" + localKubectl + " get configmaps -o name)")
			}
		})
	}

	c.onEachNode(func(n *node) { n.run(startPlugin, 0) })
	first.requireDoctor(1, "docs/doctor.md", doctorWithPod)
	for _, heading := range []string{readThrough, writeThrough, dropIdentity} {
		first.declines(heading, 0)
	}

	editEverywhere(func(all entries) entries {
		all[0].Providers = append(all[0].Providers, entryOf(first.sh("print_config last")).Providers[0])
		return append(all, entryOf(first.run("Encrypt more resources", 0)))
	}, harness.Scripts(t, byHandPage, "A cluster that is already encrypted")[0])
	first.requirePatchesKeepThePod()
	first.requirePrivate(podFile)
	c.requireStored(underLocalKey)

	editEverywhere(func(all entries) entries {
		for _, entry := range all {
			slices.Reverse(entry.Providers)
		}
		return all
	}, "restart_apiserver")
	first.run(encryptStored, 0)

	editEverywhere(func(all entries) entries {
		for index, entry := range all {
			all[index].Providers = entry.Providers[:1]
		}
		return all
	}, "restart_apiserver && "+doctorWithPod)
	c.requireStored(encrypted)
	c.requireStoredUnder("/registry/configmaps/", 6, harness.Prefixed("k8s:enc:kms:v2:kube-cloudkms-2:"))
}

// byHand imports the image, and starts each later script with the page's set-up, in a shell as an operator has it.
func (n *node) byHand() *node {
	n.importImage()
	n.setUp = "set +o pipefail\n" + harness.Scripts(n.t, byHandPage, "Set up the shell")[0] + "IMAGE=" + image + "\n"
	return n
}

// run runs one of the sh blocks under a heading of the page.
func (n *node) run(heading string, block int) string {
	n.t.Helper()
	return n.exits(0, harness.Scripts(n.t, byHandPage, heading)[block])
}

// declines checks that such a block fails, and changes nothing.
func (n *node) declines(heading string, block int) {
	n.t.Helper()
	n.leavesAlone(1, harness.Scripts(n.t, byHandPage, heading)[block])
}

func (n *node) requireDoctor(code int, page, command string) {
	n.t.Helper()
	// On a busy machine, the check of the latency warns.
	harness.RequireDocumented(n.t, page, command, n.exits(code, command),
		`11 ok, 1 to look at;`, "12 ok, 0 to look at;", `19 ok, 1 to look at,`, "20 ok, 0 to look at,")
}

// requirePatchesKeepThePod checks that kubeadm, given the patches, writes the pod that runs.
func (n *node) requirePatchesKeepThePod() {
	n.t.Helper()
	n.requireSame("the fields of kubeadm's pod", encode(n, n.podByKubeadm("/etc/kubernetes/patches").Spec), encode(n, n.pod().Spec))
	n.requireIn(encode(n, n.pod()), `"mountPath":"`+socketDir+`"`)
}

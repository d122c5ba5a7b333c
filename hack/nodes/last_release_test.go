package nodes

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"kube-cloudkms/hack/e2e/harness"
)

func TestThePluginIsUpgradedFromTheLastRelease(t *testing.T) {
	const lastImage = "registry.invalid/kube-cloudkms:last"
	build := exec.Command("./last-release.sh")
	build.Stderr = os.Stderr
	last, err := build.Output()
	harness.Must(t, err)
	release, err := exec.Command("tar", "-cC", harness.FromScript(t, "NODES_RELEASE"), ".").Output()
	harness.Must(t, err)

	c := startCluster(t, 3, "--release", strings.TrimSpace(string(last)))
	first := c.nodes[0]
	c.onEachNode(func(n *node) {
		// Until the version changes, the two releases give their images one name.
		n.importImage()
		n.sh("ctr -n k8s.io images tag " + image + " " + lastImage + "; ctr -n k8s.io images rm " + image)
		n.exits(0, `kube-cloudkms install --key-uri "$KEY" --image `+lastImage)
	})
	var output string
	c.onEachNode(func(n *node) { output = n.exits(0, "kube-cloudkms install --stage write") })
	first.exits(0, first.asAdmin(offeredAgent(output)))
	c.awaitAgents(firstVersion)

	lastBinary := first.checksumOf("serve")
	c.onEachNode(func(n *node) {
		n.sh("tar -x --no-overwrite-dir", release...)
		n.exits(0, "kube-cloudkms status", "healthy")
		n.takeRelease()
		n.exits(0, c.documented("docs/lifecycle.md", "kube-cloudkms install --image-archive ")+archive)
		n.exits(0, "kube-cloudkms status", "healthy")
		c.requireSame("the checksums", n.checksumOf("serve"), n.sh("sha256sum </usr/local/bin/kube-cloudkms"))
		c.requireNotIn(n.checksumOf("serve"), lastBinary)

		// With both releases side by side, each makes a new KEK and reads under the other's.
		if n == first {
			c.requireSame("the checksums", c.nodes[1].checksumOf("serve"), lastBinary)
			version := c.emulatorOn("rotate", harness.Key)
			c.awaitAgents(version)
			c.prove(version)
		}
	})

	first.exits(0, first.asAdmin(c.agentCommand()+"\nkubectl rollout status --namespace kube-cloudkms daemonset --timeout 5m"))
	c.requireSame("the checksums", first.checksumOf("agent"), first.checksumOf("serve"))
	version := c.emulatorOn("rotate", harness.Key)
	c.awaitAgents(version)
	c.prove(version)
	c.exchange()
	c.clientErrors()
}

// checksumOf is that of the binary that runs this command of kube-cloudkms.
func (n *node) checksumOf(command string) string {
	n.t.Helper()
	return n.sh(`sha256sum <"/proc/$(` + processOf(command) + `)/exe"`)
}

package nodes

import (
	"testing"

	"kube-cloudkms/hack/e2e/harness"
)

func TestThreeNodesAreEncryptedRotatedAndProved(t *testing.T) {
	c := bootStockMachines(t, 3)
	c.runKubeadm()
	first := c.nodes[0]
	c.requireStored(plaintext)

	var version string
	c.withoutClientErrors(func() {
		c.requireSame("the commands for the agent", offeredAgent(c.encrypt()), c.agentCommand())
		first.exits(0, first.asAdmin(c.agentCommand()))
		c.rejectPlaintext()
		c.awaitAgents(firstVersion)

		version = c.emulatorOn("rotate", harness.Key)
		c.awaitAgents(version)
		c.prove(version)
	})

	// After these restarts, no cache can hide a Secret that still needs the old version.
	c.emulatorOn("disable-version", firstVersion)
	c.onEachNode(func(n *node) {
		n.restartPlugin()
		n.restartAPIServer()
	})
	c.prove(version)
	c.clientErrors()
}

package nodes

import (
	"os"
	"regexp"
	"strings"

	"kube-cloudkms/hack/e2e/harness"
)

const (
	installPage = "docs/install.md"
	commandPage = "docs/install-command.md"
	byHandPage  = "docs/install-by-hand.md"
	rotatePage  = "docs/reencryption.md"

	firstInstall = `kube-cloudkms install --key-uri "$KEY" --image-archive ` + archive
)

// documented returns a command, and fails unless the page shows it.
func (c *cluster) documented(page, command string) string {
	c.t.Helper()
	text, err := os.ReadFile("../../" + page)
	harness.Must(c.t, err)
	if !strings.Contains(string(text), command) {
		c.t.Fatalf("%s does not show `%s`", page, command)
	}
	return command
}

// lines are those of the first sh block under a heading.
func (c *cluster) lines(page, heading string) []string {
	c.t.Helper()
	return strings.Split(strings.TrimSpace(harness.Scripts(c.t, page, heading)[0]), "\n")
}

// encrypt takes several nodes to the stage write, and returns what the last command prints.
func (c *cluster) encrypt() (output string) {
	c.t.Helper()
	for _, line := range c.lines(installPage, "A cluster with several control-plane nodes") {
		c.onEachNode(func(n *node) { output = n.exits(0, line) })
	}
	c.requireStored(encrypted)
	return output
}

// rejectPlaintext takes every node to the stage only.
func (c *cluster) rejectPlaintext() {
	c.t.Helper()
	c.onEachNode(func(n *node) {
		n.exits(0, "kube-cloudkms "+c.documented(installPage, "install --stage only"))
		c.requireNotIn(n.read(configFile), "- identity")
	})
}

// offeredAgent is the command for the agent that `install` prints.
func offeredAgent(output string) string {
	return regexp.MustCompile("kube-cloudkms manifest agent[^`]*").FindString(output)
}

func (c *cluster) agentCommand() string { return c.lines("docs/agent.md", "Start it")[0] }

// awaitAgents waits until every member has an agent, and has re-encrypted under this version.
func (c *cluster) awaitAgents(version string) {
	c.t.Helper()
	n := c.nodes[0]
	line := c.documented(rotatePage, `kube-cloudkms status --cluster --require-current "$NEW" --timeout 30m`)
	n.exits(0, n.asAdmin("NEW="+version+"; "+line), "OK: every member writes under "+version)
	// That command does not wait for the KEKs to be shared.
	n.eventually("every plugin to hold every KEK", n.asAdmin("kube-cloudkms status --cluster"))
}

// prove requires the manual's proof that the cluster needs only this version, and checks it with etcdctl.
func (c *cluster) prove(version string) {
	c.t.Helper()
	n := c.nodes[0]
	line := c.documented(rotatePage, `kube-cloudkms audit --require-current "$NEW"`)
	n.exits(0, n.asAdmin("NEW="+version+"; "+line), "OK: the cluster needs only "+version)
	c.requireStored(harness.Hierarchy(version))
}

package nodes

import (
	"strings"
	"testing"

	"kube-cloudkms/hack/e2e/harness"
)

const (
	olderKubernetes = "1.33.4"
	newerKubernetes = "1.34.3"
)

// The scenarios take turns on one cluster, which takes minutes to start and to encrypt. Each can also run alone.
func TestAnEncryptedClusterKeepsItsSecrets(t *testing.T) {
	c := startCluster(t, 3, "--kubernetes", olderKubernetes)
	first := c.nodes[0]
	first.exits(0, first.asAdmin(offeredAgent(c.encrypt())))
	c.awaitAgents(firstVersion)

	c.scenario("ThroughAnOutage", c.outage)
	c.scenario("WhenANodeIsReplaced", c.replaceNode)
	c.rejectPlaintext()
	c.scenario("ThroughKubeadmUpgrade", c.upgradeKubernetes)
	c.scenario("OnTheWayBack", c.turnEncryptionOff)
	c.clientErrors()
}

func (c *cluster) outage() {
	all, restarted, crashed := c.nodes, c.nodes[0], c.nodes[2]
	c.emulator("inject", `{"fault": "unavailable", "service": "kms"}`)
	for _, n := range all {
		n.eventually("the plugin to notice the outage", "kube-cloudkms status | grep degraded")
	}
	restarted.restartAPIServer()
	c.exchange()

	// The node comes back without its keys, and the other two carry the cluster.
	c.control("crash", crashed.number)
	c.nodes = all[:2]
	c.exchange()
	c.control("boot", crashed.number)
	c.withoutClientErrors(func() {
		crashed.eventually("the API server to miss its plugin", crashed.asAdmin("{ "+localKubectl+" get --raw /readyz 2>&1 || true; } | grep -F '[-]kms-providers failed'"))
		crashed.exits(1, "kube-cloudkms status", "UNAVAILABLE")
		c.exchange()

		c.emulator("clear-faults", "{}")
		c.nodes = all
		c.exchange()
	})
	c.awaitAgents(firstVersion)
	c.prove(firstVersion)
}

func (c *cluster) replaceNode() {
	first, replaced := c.nodes[0], c.nodes[2]
	c.control("crash", replaced.number)
	first.eventually("etcd to drop the member", first.asAdmin(`etcdctl member remove "$(etcdctl member list | grep cp-3 | cut -d, -f1)"`))
	first.kubectl("delete node cp-3")

	c.control("add", replaced.number)
	replaced.takeRelease()
	replaced.write(configFile, first.read(configFile))
	replaced.exits(0, harness.Scripts(c.t, commandPage, "kubeadm")[0])
	c.control("join", replaced.number)
	replaced.awaitAPIServer()
	replaced.exits(0, "kube-cloudkms install", "the stage write")
	c.exchange()
	c.awaitAgents(firstVersion)
	c.prove(firstVersion)
}

func (c *cluster) upgradeKubernetes() {
	// As in cluster.sh, there are no preflight checks and no addons.
	upgrade := "kubeadm upgrade apply v" + newerKubernetes + " --yes --ignore-preflight-errors all --skip-phases addon"
	c.onEachNode(func(n *node) {
		c.control("load", n.number, newerKubernetes)
		n.exits(0, "mv /opt/kubernetes/bin/* /usr/bin; "+upgrade+"; systemctl restart kubelet")
		upgrade = "kubeadm upgrade node --skip-phases preflight,addon"
		n.eventually("the new kubelet to replace the static pods", n.asAdmin(
			`wanted=$(kubectl get --raw /api/v1/nodes/$HOSTNAME/proxy/pods | jq -r '.items[] | select(.spec.hostNetwork).metadata.uid' | sort)
diff <(crictl pods --state ready --output json | jq -r '.items[].metadata.uid' | sort) - <<<"$wanted"`))
		n.awaitAPIServer()
		c.requireIn(n.kubectl("get --raw /version"), "v"+newerKubernetes)
	})
	c.awaitAgents(firstVersion)
	c.prove(firstVersion)
	for _, n := range c.nodes {
		n.leavesAlone(0, "kube-cloudkms install", "the stage only")
	}
}

func (c *cluster) turnEncryptionOff() {
	first := c.nodes[0]
	first.exits(0, first.asAdmin(strings.Replace(c.agentCommand(), "kubectl apply -f -", c.documented("docs/agent.md", "kubectl delete -f -"), 1)))
	first.leavesAlone(1, "kube-cloudkms uninstall")
	for _, line := range c.lines(commandPage, "Turn encryption off") {
		c.onEachNode(func(n *node) { n.exits(0, line) })
	}
	c.requireStored(plaintext)
	for _, n := range c.nodes {
		n.requireUninstalled()
	}
}

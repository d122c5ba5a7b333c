// Package e2e tests the plugin against a real kube-apiserver, etcd and Kubernetes' own KMS clients.
// Run it with hack/e2e/run.sh.
package e2e

import (
	"strings"
	"testing"

	"kube-cloudkms/hack/e2e/harness"
)

const firstVersion = harness.Key + "/cryptoKeyVersions/1"

// node is a control plane of one node.
type node struct {
	cloud   *harness.Cloud
	plugin  *harness.Plugin
	cluster *harness.Cluster
	api     *harness.APIServer
}

// startNode starts a node that has stored a few Secrets through KMS v2.
func startNode(t *testing.T, pluginFlags ...string) node {
	t.Helper()
	n := node{cloud: harness.StartCloud(t), cluster: harness.StartCluster(t)}
	n.plugin = n.cloud.StartPlugin(pluginFlags...)
	n.api = n.cluster.StartAPIServer(n.plugin.V2())
	n.api.CreateSecrets(5)
	return n
}

// restart empties every cache, so that what is read next must come from etcd and Cloud KMS.
func (n node) restart() {
	n.api.Kill()
	n.plugin.Restart()
	n.api.Start()
}

func requireError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("want an error with %q, got: %v", text, err)
	}
}

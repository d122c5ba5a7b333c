package e2e

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	coordinationv1 "k8s.io/api/coordination/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"kube-cloudkms/hack/e2e/harness"
)

func TestAgentsCarryTwoNodesThroughAnOutageAndPrometheusSeesIt(t *testing.T) {
	t.Parallel()
	a := startAgentNodes(t, []string{"secrets"}, "--outage-grace", "1h", "--metrics-address", "127.0.0.2")
	one, two := a.nodes[0], a.nodes[1]
	a.apply()
	a.startAgent(one, quickRounds)
	a.awaitProblem(firstVersion, "node-2: it has no agent")
	a.startAgent(two, quickRounds, "--apiserver-port", one.apiPort())
	a.awaitProblem(firstVersion, "node-2: its agent has reached the API server of node-1")
	a.startAgent(two, quickRounds)
	a.awaitShared(firstVersion, 2)
	a.awaitProblem(firstVersion, "re-encryption has not finished: it is off")
	a.requireAgentCannot("get secrets --namespace kube-cloudkms", "get configmaps", "create secret generic a")

	prometheus := startPrometheus(a)
	prometheus.awaitSamples(`up{job="plugins"} == 1`, 2)
	prometheus.awaitSamples(`kube_cloudkms_ready == 1`, 2)
	a.replacePods("second-")
	prometheus.awaitSamples(`kube_cloudkms_ready{pod=~"second-.*"} == 1`, 2)
	prometheus.awaitAlerts()
	exchange := func() {
		for _, n := range a.nodes {
			n.api.CreateSecrets(1)
		}
		for _, n := range a.nodes {
			n.api.VerifySecrets()
			n.api.Kubectl(nil, "get", "secrets", "--all-namespaces")
		}
	}
	beginOutage := func() {
		a.cloud.Do("inject", harness.Fields{"fault": "unavailable", "service": "kms"})
		a.await("both plugins to be degraded", func(s clusterStatus) bool {
			return s.Members[0].Plugin == "degraded" && s.Members[1].Plugin == "degraded"
		})
	}
	exchange()

	t.Log("an outage after a rotation")
	version := a.cloud.Rotate(harness.Key)
	a.awaitShared(version, 4)
	harness.RequireDocumented(t, "docs/agent.md", "kube-cloudkms status --cluster", a.awaitOutput(0, "4/4"), `v2-\w+`, "v2-9c41d07be35a28f6417e0b3d")
	stranger := a.cloud.StartPlugin()
	seed, err := harness.NewSeed(t.Context(), stranger.Client())
	harness.Must(t, err)
	stranger.Stop()
	beginOutage()
	a.awaitOutput(0, "do not restart the plugin on node-1 or node-2")
	exchange()
	prometheus.awaitAlerts("Degraded", "GraceRunningOut", "WrappingKeyDown")
	one.api.Kill()
	prometheus.awaitAlert("AgentNotReporting")
	one.api.Start()
	exchange()

	t.Log("a KEK that is published in the outage")
	a.publish(seed.KeyID, seed.Ciphertext, seed.Annotations[harness.AnnotationKey], "")
	prometheus.awaitAlert("KEKNotShared")
	prometheus.awaitAlert("RequestsFailing")
	a.awaitOutput(1, "node-1: its plugin lacks 1 of the KEKs")
	a.cloud.Do("clear-faults", nil)
	a.awaitShared(version, 5)

	// The API servers' watches brought the KEKs above too. Here only the agent can.
	t.Log("an outage after a plugin has lost its state directory")
	two.plugin.Kill()
	prometheus.awaitAlert("Absent")
	prometheus.awaitAlert("MemberUnknown")
	harness.Must(t, os.RemoveAll(two.plugin.StateDir))
	two.plugin.Start()
	a.awaitShared(version, 6)
	beginOutage()
	exchange()
	two.api.Restart()
	exchange()

	t.Log("a plugin that restarts in the outage, with another suffix")
	two.plugin.Restart("--key-suffix", "blue")
	prometheus.awaitAlert("NotReady")
	a.cloud.Do("clear-faults", nil)
	prometheus.awaitAlert("NodesDisagree")
	a.awaitProblem(version, `with the suffix "blue" on node-2`)
	one.plugin.Restart("--key-suffix", "blue")
	a.awaitShared(version, 8)
	prometheus.requireDashboardHasData()
	a.awaitEvent("PluginDegraded")

	a.requireIdleAgentsOnlyReport(prometheus)
	a.requireForgeriesDoNoHarm(prometheus, seed, version)
	exchange()
	one.agent.Stop()
}

func (a *agents) requireIdleAgentsOnlyReport(prometheus *prometheus) {
	a.awaitRounds(2)
	revision, unwraps := a.nodes[0].etcdRevision(a.t), prometheus.freshSum("kube_cloudkms_kek_cache_misses_total")
	a.awaitRounds(3)
	written, err := a.cluster.Etcd.Get(a.t.Context(), "/registry/", clientv3.WithPrefix(), clientv3.WithKeysOnly(), clientv3.WithMinModRev(revision+1))
	harness.Must(a.t, err)
	var keys []string
	for _, pair := range written.Kvs {
		if _, name, isOurs := strings.Cut(string(pair.Key), "/"+agentNamespace+"/"); isOurs {
			keys = append(keys, name)
		}
	}
	more := prometheus.freshSum("kube_cloudkms_kek_cache_misses_total") - unwraps
	if !slices.Equal(keys, []string{"node-node-1", "node-node-2"}) || more != 0 {
		a.t.Fatalf("idle agents wrote %q, and caused %v unwraps", keys, more)
	}
}

func (a *agents) requireForgeriesDoNoHarm(prometheus *prometheus, genuine *harness.Seed, version string) {
	const forgeries, failed = 10, `kube_cloudkms_remote_calls_total{outcome="bad_ciphertext"}`
	held := prometheus.freshSum("kube_cloudkms_kek_cache_entries")
	forged := func() []byte {
		annotation := bytes.Clone(genuine.Annotations[harness.AnnotationKey])
		rand.Read(annotation[len(annotation)-32:])
		return annotation
	}
	for range forgeries {
		a.publish(genuine.KeyID, genuine.Ciphertext, forged(), "")
	}
	ignored := []string{
		a.publish(genuine.KeyID, genuine.Ciphertext, bytes.Replace(forged(), []byte("/cluster/"), []byte("/another/"), 1), ""),
		a.publish(genuine.KeyID, genuine.Ciphertext, forged(), strings.Repeat("x", 200_000)),
		a.publish(version, genuine.Ciphertext, nil, ""),
	}

	a.awaitRounds(2)
	a.awaitShared(version, 8)
	before := prometheus.freshSum(failed)
	a.awaitRounds(3)
	// Each costs one call on each node, unless a busy machine makes that time out.
	calls, now := prometheus.freshSum(failed), prometheus.freshSum("kube_cloudkms_kek_cache_entries")
	if calls < 2*forgeries || calls >= 3*forgeries || calls != before || now != held {
		a.t.Fatalf("%d forgeries made %v and then %v calls on two nodes, which held %v KEKs and hold %v", forgeries, before, calls, held, now)
	}
	for _, lease := range ignored {
		if strings.Contains(a.nodes[0].agent.Log(), lease) {
			a.t.Fatalf("%s was passed to the plugin", lease)
		}
	}
}

// publish writes a KEK's Lease as docs/format.md describes it.
func (a *agents) publish(keyID string, ciphertext, annotation []byte, padding string) (name string) {
	record, err := json.Marshal(map[string]any{"key_id": keyID, "ciphertext": ciphertext, "annotation": annotation, "padding": padding})
	harness.Must(a.t, err)
	digest := sha256.Sum256(annotation)
	lease := &coordinationv1.Lease{ObjectMeta: metav1.ObjectMeta{
		Name:        fmt.Sprintf("kek-%x", digest[:10]),
		Annotations: map[string]string{"kube-cloudkms.internal/record.v1": string(record)},
	}}
	_, err = a.api().Client.CoordinationV1().Leases(agentNamespace).Create(a.t.Context(), lease, metav1.CreateOptions{})
	harness.Must(a.t, err)
	return lease.Name
}

func (a *agents) requireAgentCannot(commands ...string) {
	env := []string{"KUBECONFIG=" + a.kubeconfigOfAgent(a.nodes[0])}
	for _, command := range commands {
		_, err := harness.Run(a.t, env, nil, harness.Tool(a.t, "kubectl"), strings.Fields(command)...)
		if err == nil || !strings.Contains(err.Error(), "forbidden") {
			a.t.Fatalf("the agent may %s: %v", command, err)
		}
	}
}

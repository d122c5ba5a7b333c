package e2e

import (
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	admissionv1 "k8s.io/api/admission/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"kube-cloudkms/hack/e2e/harness"
)

func TestAgentsReencryptAfterARotationWithNoFurtherCommand(t *testing.T) {
	t.Parallel()
	a := startAgentNodes(t, []string{"secrets", "configmaps", "pandas.example.com", "absent.example.com"})
	one, two := a.nodes[0], a.nodes[1]
	for _, n := range a.nodes {
		n.api.CreateSecrets(20)
	}
	one.createPanda()

	t.Log("resources that would be left out")
	one.api.Kubectl([]byte(strings.ReplaceAll(pandasDefinition, "served: true", "served: false")), "apply", "-f", "-")
	a.apply("--reencrypt", "--resources", "secrets,pandas.example.com")
	a.startAgents(quickRounds)
	a.awaitProblem(firstVersion, "configmaps: cannot list it: 403", "pandas.example.com: left out")
	a.apply("--reencrypt", "--resources", "secrets,configmaps,pandas.example.com")
	one.api.Kubectl([]byte(pandasDefinition), "apply", "-f", "-")
	a.awaitFinished(firstVersion, harness.Hierarchy(firstVersion))
	a.requireAgentCannot("get pods", "delete secrets --all")

	t.Log("a rotation")
	version := a.cloud.Rotate(harness.Key)
	printed := a.awaitFinished(version, harness.Hierarchy(version)).stdout.String()
	harness.RequireDocumented(t, "docs/reencryption.md", `kube-cloudkms status --cluster --require-current "$NEW" --timeout 30m`, printed,
		`\d+ objects, at \S+`, "46 objects, at 2026-03-02T09:14:07Z")
	a.awaitShared(version, 2)
	a.awaitEvent("ReencryptionDone")

	t.Log("the old version is disabled, and everything restarts")
	a.cloud.Do("disable-version", harness.Fields{"name": firstVersion})
	for _, n := range a.nodes {
		n.agent.Kill()
		n.api.Kill()
		n.plugin.Kill()
	}
	for _, n := range a.nodes {
		n.plugin.Start()
		n.api.Start()
		n.agent.Launch()
		n.api.VerifySecrets()
		n.api.Kubectl(nil, "get", "secrets,configmaps,pandas.v1.example.com", "--all-namespaces")
	}

	t.Log("a change of mode")
	one.plugin.Restart("--key-hierarchy", "off")
	a.awaitProblem(version, "in direct mode on node-1")
	two.plugin.Restart("--key-hierarchy", "off")
	a.awaitFinished(version, harness.Direct(version))
	a.awaitShared(version, 0)
}

func TestAgentsReencryptThroughKillsRotationsAndDenials(t *testing.T) {
	t.Parallel()
	a := startAgentNodes(t, []string{"secrets"})
	a.nodes[0].createManySecrets(t, 300)
	a.api().Kubectl(nil, "create", "secret", "generic", "denied")
	a.apply("--reencrypt")
	a.startAgents(quickRounds)
	a.awaitFinished(firstVersion, harness.Hierarchy(firstVersion))
	webhook := a.startSlowWebhook()
	// awaitRun waits until a run under this version is under way, and returns its leader.
	awaitRun := func(version string) *agentNode {
		status := a.await("a run under "+version, func(s clusterStatus) bool {
			return s.Reencryption.State == "running" && s.Reencryption.Objects > 0 && slices.Contains(s.Members[0].KeyVersions, version)
		})
		return a.nodes[slices.IndexFunc(a.nodes, func(n *agentNode) bool { return strings.HasSuffix(status.Reencryption.Detail, n.name) })]
	}

	t.Log("the leader is killed")
	second := a.cloud.Rotate(harness.Key)
	leader := awaitRun(second)
	leader.agent.Kill()
	a.awaitProblem(second, leader.name+": its report is stale")
	leader.agent.Launch()
	awaitRun(second)

	t.Log("the key rotates again")
	third := a.cloud.Rotate(harness.Key)
	leader = awaitRun(third)
	a.awaitProblem(second, "node-1: it writes under "+third, "node-2: it writes under "+third)

	t.Log("the leader's API server is away for over a minute")
	leader.api.Kill()
	a.awaitProblem(third, leader.name+": its API server is silent")
	webhook.slow.Store(false)
	leader.api.Start()

	t.Log("a webhook denies one object")
	// A starting API server may have denied others for a moment.
	a.awaitOutput(1, "re-encryption:  failed: 1 failure,", "--require-current", third)
	a.awaitProblem(third, "secrets default/denied: ", "frozen")
	startPrometheus(a).awaitAlert("ReencryptionOverdue")
	others, denials := webhook.allowed.Load(), webhook.denied.Load()
	harness.Eventually(t, "another try", func() error {
		if webhook.denied.Load() == denials {
			return errors.New("it has not come")
		}
		return nil
	})
	if more := webhook.allowed.Load() - others; more != 0 {
		t.Fatalf("the agents updated %d other objects again", more)
	}
	webhook.denies.Store(false)
	a.awaitFinished(third, harness.Hierarchy(third))

	t.Log("a node is removed for good")
	gone := a.nodes[1]
	gone.agent.Kill()
	gone.api.Kill()
	fourth := a.cloud.Rotate(harness.Key)
	a.api().Kubectl(nil, "delete", "node", gone.name)
	a.awaitProblem(fourth, "node-2: its API server is silent")
	a.api().Kubectl(nil, "delete", "leases", "--namespace=kube-system", "--selector=kubernetes.io/hostname="+gone.name)
	a.awaitFinished(fourth, harness.Hierarchy(fourth))
	a.createNode("node-3")
	a.awaitProblem(fourth, "node-3: no API server's identity Lease")
	a.api().VerifySecrets()
}

type slowWebhook struct {
	slow, denies    atomic.Bool
	allowed, denied atomic.Int64
}

// startSlowWebhook has each update of a Secret take seconds, and denies that of the Secret "denied".
func (a *agents) startSlowWebhook() *slowWebhook {
	w := &slowWebhook{}
	w.slow.Store(true)
	w.denies.Store(true)
	server := httptest.NewTLSServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		var review admissionv1.AdmissionReview
		if json.NewDecoder(r.Body).Decode(&review) != nil {
			return
		}
		review.Response = &admissionv1.AdmissionResponse{UID: review.Request.UID, Result: &metav1.Status{Message: "frozen"}}
		if review.Request.Name == "denied" && w.denies.Load() {
			w.denied.Add(1)
		} else {
			w.allowed.Add(1)
			review.Response.Allowed = true
			if w.slow.Load() {
				time.Sleep(2 * time.Second)
			}
		}
		_ = json.NewEncoder(out).Encode(review)
	}))
	a.t.Cleanup(server.Close)
	ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	a.api().Kubectl(fmt.Appendf(nil, `apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata: {name: test}
webhooks:
- {name: test.example.com, sideEffects: None, admissionReviewVersions: [v1], timeoutSeconds: 30, clientConfig: {url: %q, caBundle: %q},
   rules: [{apiGroups: [""], apiVersions: [v1], operations: [UPDATE], resources: [secrets]}]}
`, server.URL, base64.StdEncoding.EncodeToString(ca)), "create", "-f", "-")
	for _, n := range a.nodes {
		n.api.Await("the webhook to be called", func() error {
			_, err := harness.Run(a.t, []string{"KUBECONFIG=" + n.api.Kubeconfig}, nil, harness.Tool(a.t, "kubectl"), "label", "--dry-run=server", "secret", "denied", "a=b")
			if err == nil || !strings.Contains(err.Error(), "frozen") {
				return fmt.Errorf("an update gives: %w", err)
			}
			return nil
		})
	}
	return w
}

package e2e

// Ways in which the proof of reencrypt and audit could pass while the operator would lose something.

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	admissionv1 "k8s.io/api/admission/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/clientcmd"

	"kube-cloudkms/hack/e2e/harness"
)

func TestReencryptMovesWhatANewSettingLeavesBehind(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	n.api.CreateSecrets(15)
	n.api.Kubectl(nil, "create", "secret", "generic", "-n", "kube-public", "elsewhere")
	replicaKey, nextKey := harness.Key+"-replica", harness.Key+"-next"
	replica, next := n.cloud.CreateKey(replicaKey), n.cloud.CreateKey(nextKey)
	// change restarts the plugin, and waits without a write until the API server has its new key_id.
	change := func(flags ...string) string {
		before := n.plugin.AwaitHealthy()
		n.plugin.Restart(flags...)
		keyID := before
		n.api.Await("the API server to take the new key_id", func() error {
			if keyID = n.plugin.AwaitHealthy(); keyID == before {
				return errors.New("the plugin has none")
			}
			err := n.api.Check("/readyz")
			metrics, _ := n.api.Client.RESTClient().Get().AbsPath("/metrics").DoRaw(t.Context())
			if !bytes.Contains(metrics, fmt.Appendf(nil, "%x", sha256.Sum256([]byte(keyID)))) {
				return errors.New("it has not asked for it")
			}
			return err
		})
		return keyID
	}
	requireKeyID := func(keyID string) {
		t.Helper()
		n.cluster.RequireStored(func(stored harness.Stored) error {
			if stored.Envelope.KeyID != keyID {
				return fmt.Errorf("has key_id %s, not %s", stored.Envelope.KeyID, keyID)
			}
			return nil
		})
	}

	change("--replica-key-uri", replicaKey)
	n.api.CreateSecrets(1)
	both := []string{"--require-current", firstVersion, "--require-current", replica}
	n.startAudit(t, both...).exits(1, "21 objects not under a required version of each required key")
	n.startReencrypt(t, both...).exits(0)
	n.cluster.RequireStored(harness.Hierarchy(firstVersion, replica))

	// etcd shows no trace of this change before reencrypt writes.
	keyID := change("--key-suffix", "blue")
	n.startReencrypt(t, append(both, "-n", "default")...).exits(1, "1 object under an earlier key_id", "kube-public/elsewhere")
	n.startReencrypt(t, append(both, "--dry-run")...).exits(1, "1 object under an earlier key_id")
	n.startAudit(t, both...).exits(0, "still in use by 1 object")
	n.startReencrypt(t, both...).exits(0)
	requireKeyID(keyID)

	change("--key-uri", nextKey, "--trusted-key-uri", harness.Key)
	n.startReencrypt(t, "--require-current", replica).exits(0)
	n.cluster.RequireStored(harness.Hierarchy(next, replica))

	keyID = change("--key-hierarchy", "off", "--replica-key-uri", "")
	n.startReencrypt(t, "--require-current", next).exits(0)
	n.cluster.RequireStored(harness.Direct(keyID))
	n.api.VerifySecrets()
}

// The other etcd is restored from the cluster's snapshot, so its objects have the same UIDs and
// resourceVersions, and nothing in it is stale.
func TestReencryptTellsAClusterFromItsCopy(t *testing.T) {
	t.Parallel()
	n := startNodeWithRBAC(t)
	n.api.Kubectl(nil, "create", "role", "rewrite", "--verb=get,list,update", "--resource=secrets")
	n.api.Kubectl(nil, "create", "rolebinding", "rewrite", "--role=rewrite", "--user=tenant")
	tenant := []string{"--kubeconfig", n.kubeconfigAs(t, "tenant"), "-n", "default"}
	dataDir, url := filepath.Join(harness.TempDir(t), "etcd"), fmt.Sprintf("http://127.0.0.1:%d", harness.FreePort(t))
	_, err := harness.Run(t, nil, nil, harness.Tool(t, "etcdutl"), "snapshot", "restore", saveSnapshot(t, n.cluster.EtcdURL), "--data-dir", dataDir)
	harness.Must(t, err)
	launchEtcd(t, dataDir, url)
	copied := connectEtcd(t, clientv3.Config{Endpoints: []string{url}})
	startOperator(t, nil, "audit", "--endpoints", url, "--require-current", firstVersion).exits(0)

	// withCopy first brings the copy to the cluster's revision, as a coincidence might.
	withCopy := func(args ...string) string {
		for {
			response, err := copied.Get(t.Context(), "filler")
			harness.Must(t, err)
			if response.Header.Revision >= n.etcdRevision(t) {
				break
			}
			_, err = copied.Put(t.Context(), "filler", "")
			harness.Must(t, err)
		}
		return n.startReencrypt(t, append(args, "--require-current", firstVersion, "--endpoints", url)...).
			exits(1, "of the same cluster?").output()
	}
	for _, args := range [][]string{nil, {"--dry-run"}, tenant, append(tenant, "--dry-run")} {
		withCopy(args...)
		n.startReencrypt(t, append(args, "--require-current", firstVersion)...).exits(0)
	}
	harness.Eventually(t, "a Lease to give the copy away", func() error {
		if output := withCopy(); !strings.Contains(output, "differ in /registry/leases/") {
			return errors.New(output)
		}
		return nil
	})

	empty := harness.StartCluster(t).EtcdURL
	n.startReencrypt(t, "--require-current", firstVersion, "--endpoints", empty).exits(1, "etcd is at revision 1 and")
	n.startReencrypt(t, "--require-current", firstVersion, "--kubeconfig", n.kubeconfigAs(t, "nobody")).
		exits(1, "cannot tell whether", `"nobody" cannot list resource "secrets"`)
}

func TestReencryptLeavesWhatItWouldChangeAndNamesTheCause(t *testing.T) {
	t.Parallel()
	n := startNodeWithRBAC(t)
	apply := func(manifest string) { n.api.Kubectl([]byte("---\n"+manifest), "apply", "-f", "-") }
	// requireRefused also checks that etcd holds the same bytes afterwards.
	requireRefused := func(t *testing.T, resource, key string, texts ...string) {
		before := n.cluster.Stored(key)[0].Value
		n.startReencrypt(t, "--resources", resource).exits(1, texts...)
		if after := n.cluster.Stored(key)[0].Value; !bytes.Equal(before, after) {
			t.Errorf("%s was\n%q\nand is\n%q", key, before, after)
		}
	}

	t.Run("plaintext", func(t *testing.T) {
		n.api.Kubectl(nil, "create", "configmap", "plain")
		n.startReencrypt(t, "--resources", "cm").exits(0, "may be in plaintext")
		n.startReencrypt(t, "--resources", "cm", "--require-current", firstVersion).
			exits(1, "configmaps: the API server stores them as plaintext")
		document, err := os.ReadFile(n.api.EncryptionConfig)
		harness.Must(t, err)
		for name, full := range map[string]string{"cm": "configmaps", "deployments": "deployments.apps"} {
			file := harness.WriteFile(t, "config", bytes.Replace(document, []byte(`"secrets"`), fmt.Appendf(nil, `"secrets",%q`, name), 1))
			n.startReencrypt(t, "--encryption-config", file).exits(1, "encrypts nothing", "the full name, "+full)
		}
	})

	t.Run("a custom resource with the name of a built-in one", func(t *testing.T) {
		apply(`{apiVersion: apiextensions.k8s.io/v1, kind: CustomResourceDefinition, metadata: {name: secrets.example.org},
			spec: {group: example.org, scope: Cluster, names: {plural: secrets, kind: Secret},
				versions: [{name: v1, served: true, storage: true, schema: {openAPIV3Schema: {type: object}}}]}}`)
		const path = "/apis/example.org/v1/secrets"
		n.api.Await("the resource to be served", func() error { return n.api.Check(path) })
		n.api.Kubectl([]byte(`{"apiVersion": "example.org/v1", "kind": "Secret", "metadata": {"name": "it"}}`), "create", "--raw", path, "-f", "-")
		n.startReencrypt(t, "--resources", "secrets.example.org", "--require-current", firstVersion).
			exits(1, "secrets.example.org: the API server stores them as plaintext")
		n.startReencrypt(t, "--resources", "secrets", "--require-current", firstVersion).exits(0)
	})

	// Each kind is created at v1 with two fields, and its definition then changes.
	version := func(name string, served, storage bool, fields string) string {
		return fmt.Sprintf(`{name: %s, served: %t, storage: %t, schema: {openAPIV3Schema: {type: object, properties: {%s}}}}`,
			name, served, storage, fields)
	}
	const one, two = "kept: {type: string}", "kept: {type: string}, lost: {type: string}"
	for kind, change := range map[string]struct{ versions, reason string }{
		"unserved": {version("v1", false, true, two) + "," + version("v2", true, false, one), "does not serve the version that it is stored at"},
		"narrowed": {version("v1", true, true, one), "its managedFields list .lost"},
		"moved":    {version("v1", true, false, two) + "," + version("v2", true, true, one), "it has fields at v1"},
	} {
		t.Run(kind, func(t *testing.T) {
			define := func(versions string) {
				apply(fmt.Sprintf(`{apiVersion: apiextensions.k8s.io/v1, kind: CustomResourceDefinition, metadata: {name: %[1]ss.example.com},
					spec: {group: example.com, scope: Cluster, names: {plural: %[1]ss, kind: K%[1]s}, versions: [%s]}}`, kind, versions))
			}
			define(version("v1", true, true, two))
			path, resource := "/apis/example.com/v1/"+kind+"s", kind+"s.example.com"
			n.api.Await("the resource to be served", func() error { return n.api.Check(path) })
			object := fmt.Sprintf(`{"apiVersion": "example.com/v1", "kind": "K%s", "metadata": {"name": "it"}, "kept": "a", "lost": "b"}`, kind)
			n.api.Kubectl([]byte(object), "create", "--raw", path, "-f", "-")
			n.startReencrypt(t, "--resources", resource).exits(0)

			define(change.versions)
			n.api.Await("the new definition", func() error {
				served := map[bool]string{true: path, false: strings.Replace(path, "/v1/", "/v2/", 1)}[kind == "narrowed"]
				body, err := n.api.Client.RESTClient().Get().AbsPath(served, "it").DoRaw(t.Context())
				if bytes.Contains(body, []byte(`"lost":"b"`)) {
					return errors.New("the old schema is in use")
				}
				if err == nil && kind != "narrowed" {
					list, _ := n.api.Client.RESTClient().Get().AbsPath("/apis/example.com/v2").DoRaw(t.Context())
					if !bytes.Contains(list, []byte(kind)) {
						return errors.New("discovery lacks v2")
					}
				}
				return err
			})
			requireRefused(t, resource, "/registry/example.com/"+kind+"s/it", "left as it is", change.reason)
		})
	}

	t.Run("webhooks", func(t *testing.T) {
		for _, name := range []string{"mutated", "denied"} {
			n.api.Kubectl(nil, "create", "secret", "generic", name)
		}
		apply(startWebhook(t))
		n.api.Await("the webhook", func() error {
			patch := n.api.Client.CoreV1().RESTClient().Patch("application/merge-patch+json").Namespace("default").Resource("secrets")
			if patch.Name("denied").Param("dryRun", "All").Body([]byte("{}")).MaxRetries(0).Do(t.Context()).Error() == nil {
				return errors.New("it is not called")
			}
			return nil
		})
		requireRefused(t, "secrets", "/registry/secrets/default/mutated",
			"default/mutated: left as it is, because an update would change its metadata",
			`default/denied: 503 Service Unavailable: admission webhook "test.example.com" denied the request: frozen`)
		n.api.Kubectl(nil, "delete", "mutatingwebhookconfiguration", "test")
	})

	// This user may not list the APIServices, and so cannot tell that the group is aggregated.
	t.Run("an aggregated API that is down", func(t *testing.T) {
		apply(`{apiVersion: apiregistration.k8s.io/v1, kind: APIService, metadata: {name: v1.down.example.com},
			spec: {group: down.example.com, version: v1, groupPriorityMinimum: 100, versionPriority: 1, service: {namespace: default, name: absent}}}`)
		n.api.Kubectl(nil, "create", "clusterrole", "rewrite", "--verb=get,list,update", "--resource=secrets")
		n.api.Kubectl(nil, "create", "clusterrolebinding", "rewrite", "--clusterrole=rewrite", "--user=rewriter")
		n.api.Await("the API to be down", func() error {
			if err := n.api.Check("/apis/down.example.com/v1"); !apierrors.IsServiceUnavailable(err) {
				return fmt.Errorf("it answers: %v", err)
			}
			return nil
		})
		n.startReencrypt(t, "--require-current", firstVersion, "--kubeconfig", n.kubeconfigAs(t, "rewriter")).
			exits(0, "leaving out /apis/down.example.com/v1")
	})
}

func startNodeWithRBAC(t *testing.T, apiServerFlags ...string) node {
	t.Helper()
	n := node{cloud: harness.StartCloud(t), cluster: harness.StartCluster(t)}
	n.plugin = n.cloud.StartPlugin()
	n.api = n.cluster.NewAPIServer(n.plugin.V2())
	n.api.Args[slices.Index(n.api.Args, "--authorization-mode=AlwaysAllow")] = "--authorization-mode=RBAC"
	n.api.Args = append(n.api.Args, apiServerFlags...)
	n.api.Start()
	n.api.CreateSecrets(5)
	return n
}

// kubeconfigAs writes a kubeconfig that impersonates a user.
func (n node) kubeconfigAs(t *testing.T, user string) string {
	t.Helper()
	config, err := clientcmd.LoadFromFile(n.api.Kubeconfig)
	harness.Must(t, err)
	config.AuthInfos["e2e"].Impersonate = user
	content, err := clientcmd.Write(*config)
	harness.Must(t, err)
	return harness.WriteFile(t, "kubeconfig", content)
}

// startWebhook labels the Secret "mutated", and denies an update of the Secret "denied" with 503.
// It returns the webhook's configuration.
func startWebhook(t *testing.T) string {
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var review admissionv1.AdmissionReview
		if json.NewDecoder(r.Body).Decode(&review) != nil {
			return
		}
		review.Response = &admissionv1.AdmissionResponse{UID: review.Request.UID, Allowed: true}
		switch review.Request.Name {
		case "mutated":
			review.Response.PatchType = new(admissionv1.PatchTypeJSONPatch)
			review.Response.Patch = []byte(`[{"op": "add", "path": "/metadata/labels", "value": {"seen": "yes"}}]`)
		case "denied":
			review.Response.Allowed = false
			review.Response.Result = &metav1.Status{Code: http.StatusServiceUnavailable, Message: "frozen"}
		}
		_ = json.NewEncoder(w).Encode(review)
	}))
	t.Cleanup(server.Close)
	ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	return fmt.Sprintf(`{apiVersion: admissionregistration.k8s.io/v1, kind: MutatingWebhookConfiguration, metadata: {name: test},
		webhooks: [{name: test.example.com, sideEffects: None, admissionReviewVersions: [v1], timeoutSeconds: 30,
			clientConfig: {url: %q, caBundle: %q},
			rules: [{apiGroups: [""], apiVersions: [v1], operations: [UPDATE], resources: [secrets]}]}]}`,
		server.URL, base64.StdEncoding.EncodeToString(ca))
}

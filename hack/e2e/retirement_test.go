package e2e

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/yaml"

	"kube-cloudkms/hack/e2e/harness"
)

// A rotation and a restore at scale. It is not parallel, because it takes every core.
func TestTenThousandSecretsOutliveTheirKeyVersion(t *testing.T) {
	n := startNode(t)
	n.createManySecrets(t, 10_000-5)
	original := secretValues(t, n.api)
	backup := saveSnapshot(t, n.cluster.EtcdURL)

	version := n.cloud.Rotate(harness.Key)
	n.startAudit(t, "--require-current", version).exits(1, "10000 objects", firstVersion)
	n.api.AwaitWrites(harness.Hierarchy(version))

	stopRacing := raceWrites(t, n.api, original)
	start := n.etcdRevision(t)
	run := n.startReencrypt(t, "--require-current", version, "--qps", "1000")
	harness.Eventually(t, "the first rewrites", func() error {
		if written := n.etcdRevision(t) - start; written < 2000 {
			return fmt.Errorf("there are %d", written)
		}
		return nil
	})
	n.api.Kill()
	n.startAudit(t, "--require-current", version).exits(1, firstVersion)
	n.api.Start()
	run.exits(0, "waiting for the API server", "backups")
	if stopRacing() == 0 {
		t.Fatal("the racing writer wrote nothing")
	}
	n.cluster.RequireStored(harness.Hierarchy(version))

	n.cloud.Do("disable-version", harness.Fields{"name": firstVersion})
	n.restart()
	requireValues(t, secretValues(t, n.api), original)
	n.startAudit(t, "--require-current", version).exits(0)

	// The backup still needs the old version, and says so without a call for each object.
	n.api.Kill()
	n.plugin.Stop()
	n.cloud.Do("reset-calls", nil)
	out := harness.TempDir(t)
	n.startRecover(t, backup, "--prefix", "/registry/secrets/", "--out-dir", out).exits(1, firstVersion)
	if calls := n.cloud.Calls("decrypt"); calls > 5 {
		t.Fatalf("recover made %d calls for one seed", calls)
	}
	n.cloud.Do("enable-version", harness.Fields{"name": firstVersion})
	n.startRecover(t, backup, "--prefix", "/registry/secrets/", "--out-dir", out).exits(0, "10000 objects")
	requireValues(t, recoveredValues(t, filepath.Join(out, "registry/secrets/default")), original)

	restored := restoreOnBlankNode(t, n, backup)
	requireValues(t, secretValues(t, restored), original)
	restored.Kill()

	n.cloud.Do("destroy-version", harness.Fields{"name": firstVersion})
	n.plugin.Start()
	n.api.Start()
	requireValues(t, secretValues(t, n.api), original)
}

// The procedure of docs/reencryption.md after several scheduled rotations, on two nodes. The second
// node's plugin is slow to notice the last rotation.
func TestTheDocumentedRotationOnTwoAPIServers(t *testing.T) {
	t.Parallel()
	const page = "docs/reencryption.md"
	providerName := []string{" cloudkms ", " kube-cloudkms "}
	n := node{cloud: harness.StartCloud(t), cluster: harness.StartCluster(t)}
	var old string
	for range 6 {
		old = n.cloud.Rotate(harness.Key)
	}
	n.plugin = n.cloud.StartPlugin()
	n.api = n.cluster.StartAPIServer(n.plugin.V2())
	slow := node{cloud: n.cloud, cluster: n.cluster, plugin: n.cloud.StartPlugin("--probe-interval", "1h")}
	slow.api = n.cluster.NewAPIServer(slow.plugin.V2())
	slow.api.SetHostname("node-2")
	slow.api.Start()
	n.api.CreateSecrets(20)
	slow.api.CreateSecrets(20)
	n.api.Await("both identity Leases", func() error {
		if leases := len(n.cluster.Stored("/registry/leases/kube-system/apiserver-")); leases != 2 {
			return fmt.Errorf("there are %d", leases)
		}
		return nil
	})
	backup := saveSnapshot(t, n.cluster.EtcdURL)
	harness.RequireDocumented(t, page, "kube-cloudkms audit", n.startAudit(t).exits(0).stdout.String(), providerName...)

	version := n.cloud.Rotate(harness.Key)
	var status []byte
	harness.Eventually(t, "the plugin to show the new version", func() (err error) {
		status, err = n.cloud.RunCommand("status", "--path-to-unix-socket", n.plugin.Socket)
		if err == nil && !bytes.Contains(status, []byte(version)) {
			return fmt.Errorf("it shows:\n%s", status)
		}
		return err
	})
	harness.RequireDocumented(t, page, "kube-cloudkms status", string(status))

	const reencrypt = `kube-cloudkms reencrypt --require-current "$NEW"`
	slow.api.Kubectl(nil, "create", "secret", "generic", "canary-too-early")
	run := n.startReencrypt(t, "--require-current", version).exits(1, "2 API servers are running")
	harness.RequireDocumented(t, page, reencrypt, run.stdout.String())
	n.startAudit(t, "--require-current", version).exits(1, "2 API servers are running")

	// Through the API server that lags, reencrypt waits until that one has caught up.
	slow.api.CreateSecrets(1)
	slow.startReencrypt(t, "--require-current", version, "--timeout", "1s").exits(1, "gave up waiting")
	run = slow.startReencrypt(t, "--require-current", version)
	slow.plugin.Restart()
	run.exits(0)
	for i, each := range []node{n, slow} {
		each.api.Kubectl(nil, "create", "secret", "generic", fmt.Sprint("canary-", i))
	}
	run = n.startReencrypt(t, "--require-current", version).exits(0)
	harness.RequireDocumented(t, page, reencrypt, run.stdout.String())
	n.cluster.RequireStored(harness.Hierarchy(version))

	n.cloud.Do("disable-version", harness.Fields{"name": old})
	for _, each := range []node{n, slow} {
		each.restart()
		each.api.Kubectl(nil, "get", "secrets", "-A")
	}
	run = n.startAudit(t, "--require-current", version).exits(0)
	harness.RequireDocumented(t, page, `kube-cloudkms audit --require-current "$NEW"`, run.stdout.String())
	run = startOperator(t, nil, "audit", "--snapshot", backup).exits(0)
	harness.RequireDocumented(t, page, "kube-cloudkms audit --snapshot backup.db", run.stdout.String(), providerName...)

	n.cloud.Do("destroy-version", harness.Fields{"name": old})
	slow.restart()
	slow.api.VerifySecrets()

	// API servers that share a plugin have one KEK, and are told apart by their seeds.
	version = n.cloud.Rotate(harness.Key)
	n.startReencrypt(t, "--require-current", version).exits(1, "2 API servers are running")
	slow.api.Restart(n.plugin.V2())
	for i, each := range []node{n, slow, n, slow} {
		each.api.Kubectl(nil, "create", "secret", "generic", fmt.Sprint("canary-shared-", i))
	}
	n.startReencrypt(t, "--require-current", version).exits(0)
}

// raceWrites keeps changing the Secrets' annotations. Its result stops that, and counts the writes.
func raceWrites(t *testing.T, api *harness.APIServer, secrets map[string][]byte) func() int {
	var names []string
	for name := range secrets {
		names = append(names, name)
	}
	ctx, cancel := context.WithCancel(t.Context())
	result := make(chan int, 1)
	go func() {
		written := 0
		for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
			patch := fmt.Appendf(nil, `{"metadata": {"annotations": {"raced": "%d"}}}`, written)
			_, err := api.Client.CoreV1().Secrets("default").
				Patch(ctx, names[rand.IntN(len(names))], types.MergePatchType, patch, metav1.PatchOptions{})
			if err == nil {
				written++
			}
		}
		result <- written
	}()
	return func() int {
		cancel()
		return <-result
	}
}

// restoreOnBlankNode gives a new etcd, plugin and API server nothing but the snapshot and the key.
func restoreOnBlankNode(t *testing.T, n node, snapshot string) *harness.APIServer {
	t.Helper()
	dataDir := filepath.Join(harness.TempDir(t), "etcd")
	_, err := harness.Run(t, nil, nil, harness.Tool(t, "etcdutl"), "snapshot", "restore", snapshot, "--data-dir", dataDir)
	harness.Must(t, err)
	url := fmt.Sprintf("http://127.0.0.1:%d", harness.FreePort(t))
	launchEtcd(t, dataDir, url)
	api := n.cluster.NewAPIServer(n.cloud.StartPlugin().V2())
	for i, arg := range api.Args {
		api.Args[i] = strings.Replace(arg, n.cluster.EtcdURL, url, 1)
	}
	api.Start()
	return api
}

func secretValues(t *testing.T, api *harness.APIServer) map[string][]byte {
	t.Helper()
	list, err := api.Client.CoreV1().Secrets("default").List(t.Context(), metav1.ListOptions{})
	harness.Must(t, err)
	values := map[string][]byte{}
	for _, secret := range list.Items {
		values[secret.Name] = secret.Data["value"]
	}
	return values
}

func recoveredValues(t *testing.T, dir string) map[string][]byte {
	t.Helper()
	files, err := os.ReadDir(dir)
	harness.Must(t, err)
	values := map[string][]byte{}
	for _, file := range files {
		manifest, err := os.ReadFile(filepath.Join(dir, file.Name()))
		harness.Must(t, err)
		var secret corev1.Secret
		harness.Must(t, yaml.UnmarshalStrict(manifest, &secret))
		values[secret.Name] = secret.Data["value"]
	}
	return values
}

func requireValues(t *testing.T, found, wanted map[string][]byte) {
	t.Helper()
	for name, value := range wanted {
		if len(value) == 0 || !bytes.Equal(found[name], value) {
			t.Fatalf("%s holds %q, not %q", name, found[name], value)
		}
	}
}

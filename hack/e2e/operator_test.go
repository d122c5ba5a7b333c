package e2e

// What the tests of audit, reencrypt and recover share.

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/snapshot"
	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"kube-cloudkms/hack/e2e/harness"
)

// operatorRun is one run of an operator's command.
type operatorRun struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr bytes.Buffer
}

// startOperator starts kube-cloudkms with only the given environment.
func startOperator(t testing.TB, env []string, args ...string) *operatorRun {
	t.Helper()
	r := &operatorRun{t: t, cmd: exec.CommandContext(t.Context(), harness.PluginBinary(t), args...)}
	r.cmd.Env = append([]string{"HOME=" + harness.TempDir(t)}, env...)
	r.cmd.Stdout, r.cmd.Stderr = &r.stdout, &r.stderr
	harness.Must(t, r.cmd.Start())
	return r
}

// exits waits for the command, and requires its exit code and these texts in either of its streams.
func (r *operatorRun) exits(code int, texts ...string) *operatorRun {
	r.t.Helper()
	if err := r.cmd.Wait(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		r.t.Fatal(err)
	}
	if found := r.cmd.ProcessState.ExitCode(); found != code {
		r.t.Fatalf("%s exited with %d, not %d:\n%.5000s", r.cmd, found, code, r.output())
	}
	for _, text := range texts {
		if !strings.Contains(r.output(), text) {
			r.t.Fatalf("%s did not say %q:\n%.5000s", r.cmd, text, r.output())
		}
	}
	r.t.Logf("%s\n%.3000s", r.cmd, r.output())
	return r
}

func (r *operatorRun) output() string { return r.stderr.String() + r.stdout.String() }

func decodedOutput[T any](r *operatorRun) (result T) {
	r.t.Helper()
	harness.Must(r.t, json.Unmarshal(r.stdout.Bytes(), &result))
	return result
}

type auditReport struct {
	Revision, Seeds int
	LocalKeks       int `json:"local_keks"`
	Groups          []struct {
		Resource, Scheme string
		Objects          int
		Keys             []string
	}
}

// schemes counts the objects of one resource, or of all if that is empty, by scheme.
func (a auditReport) schemes(resource string) map[string]int {
	counts := map[string]int{}
	for _, group := range a.Groups {
		if resource == "" || group.Resource == resource {
			counts[group.Scheme] += group.Objects
		}
	}
	return counts
}

func (n node) startAudit(t testing.TB, args ...string) *operatorRun {
	return startOperator(t, nil, append([]string{"audit", "--endpoints", n.cluster.EtcdURL}, args...)...)
}

func (n node) startReencrypt(t testing.TB, args ...string) *operatorRun {
	env := []string{"KUBECONFIG=" + n.api.Kubeconfig, "ETCDCTL_ENDPOINTS=" + n.cluster.EtcdURL}
	return startOperator(t, env, append([]string{"reencrypt"}, args...)...)
}

func (n node) startRecover(t testing.TB, snapshot string, args ...string) *operatorRun {
	common := []string{"recover", "--integration-test", "--fake-kms-port", n.cloud.Port, "--key-uri", harness.Key}
	return startOperator(t, n.cloud.Environment(), append(append(common, "--snapshot", snapshot), args...)...)
}

// restartEncrypting restarts the API server with these providers for one resource or wildcard.
func (n node) restartEncrypting(t testing.TB, resources string, providers ...harness.Provider) {
	t.Helper()
	n.api.Kill()
	n.api.SetProviders(providers...)
	document, err := os.ReadFile(n.api.EncryptionConfig)
	harness.Must(t, err)
	document = bytes.Replace(document, []byte(`"secrets"`), fmt.Appendf(nil, "%q", resources), 1)
	harness.Must(t, os.WriteFile(n.api.EncryptionConfig, document, 0o600))
	n.api.Start()
}

// createManySecrets is CreateSecrets with eight writers.
func (n node) createManySecrets(t testing.TB, count int) {
	t.Helper()
	var writers errgroup.Group
	writers.SetLimit(8)
	for range count {
		writers.Go(func() error {
			_, err := n.api.CreateSecret()
			return err
		})
	}
	harness.Must(t, writers.Wait())
}

func (n node) etcdRevision(t testing.TB) int64 {
	t.Helper()
	response, err := n.cluster.Etcd.Get(t.Context(), "/")
	harness.Must(t, err)
	return response.Header.Revision
}

// saveSnapshot calls what `etcdctl snapshot save` calls.
func saveSnapshot(t testing.TB, url string) string {
	t.Helper()
	path := filepath.Join(harness.TempDir(t), "snapshot.db")
	config := clientv3.Config{Endpoints: []string{url}, Logger: zap.NewNop()}
	_, err := snapshot.SaveWithVersion(t.Context(), zap.NewNop(), config, path)
	harness.Must(t, err)
	return path
}

// launchEtcd starts an etcd on the given data directory and URL, without waiting for it.
func launchEtcd(t testing.TB, dataDir, url string, flags ...string) *harness.Process {
	t.Helper()
	etcd := harness.NewProcess(t, harness.Tool(t, "etcd"), append(flags,
		"--data-dir="+dataDir,
		"--listen-client-urls="+url,
		"--advertise-client-urls="+url,
		fmt.Sprintf("--listen-peer-urls=http://127.0.0.1:%d", harness.FreePort(t)),
		"--unsafe-no-fsync",
		"--log-level=error",
	)...)
	etcd.Launch()
	return etcd
}

// Pandas are stored at v1. The preferred version, v2, has no spec: a trip through it would lose that.
const pandasDefinition = `
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: pandas.example.com}
spec:
  group: example.com
  scope: Namespaced
  names: {plural: pandas, kind: Panda}
  versions:
  - {name: v2, served: true, storage: false, schema: {openAPIV3Schema: {type: object}}}
  - name: v1
    served: true
    storage: true
    schema: {openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}
`

func (n node) createPanda() {
	n.api.Kubectl([]byte(pandasDefinition), "apply", "-f", "-")
	n.api.Await("pandas to be served", func() error { return n.api.Check("/apis/example.com/v1/pandas") })
	panda := `{"apiVersion": "example.com/v1", "kind": "Panda", "metadata": {"name": "po"},
		"spec": {"big": 9007199254740993, "small": 0.1, "text": "<é>", "none": null, "list": []}}`
	n.api.Kubectl([]byte(panda), "create", "--raw", "/apis/example.com/v1/namespaces/default/pandas", "-f", "-")
}

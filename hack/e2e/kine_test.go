package e2e

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"kube-cloudkms/hack/e2e/harness"
)

func TestAuditReencryptAndRecoverOnKine(t *testing.T) {
	t.Parallel()
	database := filepath.Join(harness.TempDir(t), "state.db")
	n := node{cloud: harness.StartCloud(t), cluster: harness.StartCluster(t)}
	var kine *harness.Process
	kine, n.cluster.EtcdURL = startKine(t, database)
	n.plugin = n.cloud.StartPlugin()
	n.api = n.cluster.StartAPIServer(n.plugin.V2())
	// More than one page, and a deleted Secret that kine still has rows for.
	n.api.CreateSecrets(40)
	n.api.Kubectl(nil, "create", "secret", "generic", "gone")
	n.api.Kubectl(nil, "delete", "secret", "gone")

	report := decodedOutput[auditReport](n.startAudit(t, "--output=json", "--require-current", firstVersion).exits(0))
	if found := report.schemes("secrets"); found["kms-v2-local-kek"] != 40 || len(found) != 1 {
		t.Fatalf("it found %v", found)
	}
	version := n.cloud.Rotate(harness.Key)
	n.startAudit(t, "--require-current", version).exits(1, "40 objects")
	n.startReencrypt(t, "--require-current", version).exits(0)
	n.cloud.Do("disable-version", harness.Fields{"name": firstVersion})
	original := secretValues(t, n.api)
	n.api.Kill()
	kine.Kill()

	n.startRecover(t, database, "/registry/secrets/default/gone").exits(1, "SQLite database", "--endpoints unix://kine.sock")
	backup := filepath.Join(harness.TempDir(t), "state.db")
	for _, suffix := range []string{"", "-wal"} {
		content, err := os.ReadFile(database + suffix)
		harness.Must(t, err)
		harness.Must(t, os.WriteFile(backup+suffix, content, 0o600))
	}
	_, endpoint := startKine(t, backup)
	recoverFromKine := func(args ...string) *operatorRun {
		common := []string{"recover", "--kms-endpoint", n.cloud.URL, "--key-uri", harness.Key, "--endpoints", endpoint}
		return startOperator(t, n.cloud.Environment(), append(common, args...)...)
	}
	out := harness.TempDir(t)
	recoverFromKine("--prefix", "/registry/secrets/default/sec", "--out-dir", out).exits(0, "Recovered 40 objects")
	requireValues(t, recoveredValues(t, filepath.Join(out, "registry/secrets/default")), original)
	recoverFromKine("/registry/secrets/default/gone").exits(1, "has no key")
	for name := range original {
		recoverFromKine("/registry/secrets/default/"+name).exits(0, name)
		break
	}
	startOperator(t, nil, "audit", "--endpoints", strings.Repeat(endpoint+",", 2)).exits(1, "one endpoint alone")
}

func startKine(t *testing.T, database string) (kine *harness.Process, endpoint string) {
	t.Helper()
	socket := filepath.Join(filepath.Dir(database), "kine.sock")
	kine = harness.NewProcess(t, harness.Tool(t, "kine"), database, socket)
	kine.Launch()
	kine.Await("kine's socket", func() error {
		connection, err := net.Dial("unix", socket)
		if err == nil {
			connection.Close()
		}
		return err
	})
	return kine, "unix://" + socket
}

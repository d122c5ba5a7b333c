package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/go-logr/logr"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/informers"
	"k8s.io/client-go/util/keyutil"
	tokens "k8s.io/kubernetes/pkg/controller/serviceaccount"
	"k8s.io/kubernetes/pkg/serviceaccount"

	"kube-cloudkms/hack/e2e/harness"
)

const (
	recoverFromBackup = `kube-cloudkms recover --snapshot backup.db --key-uri "$KEY" `
	applyRecovered    = "kubectl apply --server-side --force-conflicts "
)

// The procedures of docs/recovery.md, typed as they stand there.
func TestRecoveryProceduresWithTwoAPIServers(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	// As the page says, an older API server needs this gate to delete an object that does not decrypt.
	server, err := n.api.Client.Discovery().ServerVersion()
	if harness.Must(t, err); server.Minor < "37" {
		n.api.Args = append(n.api.Args, "--feature-gates=AllowUnsafeMalformedObjectDeletion=true")
		n.api.Restart()
	}
	second := node{cloud: n.cloud, cluster: n.cluster, plugin: n.cloud.StartPlugin()}
	second.api = n.cluster.StartAPIServer(second.plugin.V2())
	second.api.CreateSecrets(5)
	sh := newRecoveryShell(t, n)
	both := func(name, key, value string) {
		t.Helper()
		for _, api := range []*harness.APIServer{n.api, second.api} {
			awaitSecretValue(t, api, name, key, value)
		}
	}

	large := strings.Repeat("x", 900<<10)
	stopController := runTokenController(t, n.api)
	sh.run("kubectl create namespace web && kubectl -n web create serviceaccount robot")
	for _, secret := range []corev1.Secret{
		{ObjectMeta: metav1.ObjectMeta{Name: "db"}, StringData: map[string]string{"password": "hunter2"}},
		{ObjectMeta: metav1.ObjectMeta{Name: "large"}, StringData: map[string]string{"value": large}},
		{ObjectMeta: metav1.ObjectMeta{Name: "fixed"}, StringData: map[string]string{"value": "old"}, Immutable: new(true)},
		{
			ObjectMeta: metav1.ObjectMeta{Name: "token", Annotations: map[string]string{corev1.ServiceAccountNameKey: "robot"}},
			Type:       corev1.SecretTypeServiceAccountToken,
		},
	} {
		_, err := n.api.Client.CoreV1().Secrets("web").Create(t.Context(), &secret, metav1.CreateOptions{})
		harness.Must(t, err)
	}
	both("token", "namespace", "web")
	stopController()
	oldToken := sh.run("kubectl -n web get secret token -o go-template='{{base64decode .data.token}}'")
	sh.run("etcdctl snapshot save backup.db && kubectl -n web delete secret db")
	lastRevision := n.etcdRevision(t)

	t.Log("the whole cluster, on nodes that have lost their state")
	for _, member := range []node{n, second} {
		member.api.Kill()
		member.plugin.Stop()
		harness.Must(t, os.RemoveAll(member.plugin.StateDir))
	}
	sh.documented("etcdutl snapshot restore backup.db --data-dir restored --bump-revision 1000000000 --mark-compacted")
	n.cluster.RestartEtcd(filepath.Join(sh.dir, "restored"))
	if revision := n.etcdRevision(t); revision <= lastRevision {
		t.Fatalf("the revision went back from %d to %d", lastRevision, revision)
	}
	audited := func(flags string) string { return sh.run("kube-cloudkms audit --list " + flags + " | tail -n +2") }
	// A key with a time to live may expire between the two readings.
	harness.Eventually(t, "the snapshot of the restored etcd to agree with it", func() error {
		sh.run("etcdctl snapshot save bumped.db")
		if file, live := audited("--snapshot bumped.db"), audited(""); file != live || !strings.Contains(file, "secrets/web/db") {
			return fmt.Errorf("it has\n%s\nand etcd itself has\n%s", file, live)
		}
		return nil
	})
	for _, member := range []node{n, second} {
		member.plugin.Start()
		member.api.Start()
		member.api.VerifySecrets()
	}
	both("db", "password", "hunter2")
	// From here on, the bumped revision is in the middle of the backup.
	second.api.CreateSecrets(1)
	sh.run("etcdctl snapshot save backup.db && kube-cloudkms audit --snapshot backup.db --require-current " + firstVersion)
	sh.run("gzip --keep backup.db")
	harness.RequireDocumented(t, recoveryPage, "kube-cloudkms audit --snapshot backup.db.gz",
		sh.run("! kube-cloudkms audit --snapshot backup.db.gz"))

	t.Log("an overwritten Secret")
	sh.documented(recoverFromBackup + "/registry/secrets/web/db")
	second.api.Kubectl(nil, "-n=web", "patch", "secret", "db", "-p", `{"stringData": {"password": "wrong", "added": "later"}}`)
	sh.documented(recoverFromBackup + "/registry/secrets/web/db | " + applyRecovered + "-f -")
	both("db", "password", "hunter2")
	both("db", "added", "later")
	sh.run(recoverFromBackup + "/registry/secrets/web/db | kubectl replace -f -")
	both("db", "added", "")

	t.Log("a service account, and then all Secrets, with the token of the account that it replaces")
	sh.run("kubectl -n web delete secrets,serviceaccounts --all")
	proxy := harness.NewProcess(t, harness.Tool(t, "kubectl"), "--kubeconfig", n.api.Kubeconfig, "proxy", "--unix-socket", sh.dir+"/api.sock")
	proxy.Launch()
	proxy.Await("kubectl proxy", func() error {
		_, err := os.Stat(sh.dir + "/api.sock")
		return err
	})
	sh.documented(recoverFromBackup + "/registry/serviceaccounts/web/robot > robot.pb")
	sh.documented("curl -sS --unix-socket api.sock -H 'Content-Type: application/vnd.kubernetes.protobuf' " +
		"--data-binary @robot.pb http://localhost/api/v1/namespaces/web/serviceaccounts")
	sh.documented(recoverFromBackup + "--prefix /registry/secrets/web/ --out-dir recovered")
	sh.documented(applyRecovered + "-R -f recovered")
	both("large", "value", large)
	both("token", "token", oldToken)
	// The controller must keep the Secret, and so fill in the token that is taken out of it.
	sh.run(`kubectl -n web patch secret token -p '{"data": {"token": null}}'`)
	stopController = runTokenController(t, second.api)
	second.api.Await("a new token", func() error {
		secret, err := second.api.Client.CoreV1().Secrets("web").Get(t.Context(), "token", metav1.GetOptions{})
		harness.Must(t, err)
		if token := string(secret.Data["token"]); token == "" || token == oldToken {
			return errors.New("there is none")
		}
		return nil
	})
	stopController()

	t.Log("an immutable Secret that was replaced")
	sh.run(`kubectl -n web delete secret fixed && kubectl -n web create secret generic fixed --type=a/b --from-literal=value=new &&
		kubectl -n web patch secret fixed -p '{"immutable": true}'`)
	sh.run("kubectl replace --force -f recovered/registry/secrets/web/fixed.yaml")
	both("fixed", "value", "old")

	t.Log("a Secret that does not decrypt")
	sh.run(recoverFromBackup + "/registry/secrets/web/db > db.yaml")
	for _, deletion := range []string{
		recoverFromBackup + "/registry/secrets/web/db > db.yaml && etcdctl del /registry/secrets/web/db",
		`test -s db.yaml && echo '{"ignoreStoreReadErrorWithClusterBreakingPotential": true}' | kubectl delete --raw /api/v1/namespaces/web/secrets/db -f -`,
	} {
		// A value that was encrypted for another etcd key fails its authentication.
		_, err := n.cluster.Etcd.Put(t.Context(), "/registry/secrets/web/db", string(n.cluster.Stored("/registry/secrets/web/fixed")[0].Value))
		harness.Must(t, err)
		sh.run("! " + applyRecovered + "-f db.yaml")
		sh.documented(deletion)
		sh.documented("kubectl apply --server-side -f db.yaml")
		both("db", "password", "hunter2")
	}
	for _, api := range []*harness.APIServer{n.api, second.api} {
		api.Await("the list of Secrets", func() error { return api.Check("/api/v1/secrets") })
		api.VerifySecrets()
	}
}

const recoveryPage = "docs/recovery.md"

// recoveryShell is an operator's shell on one node.
type recoveryShell struct {
	t   *testing.T
	dir string
	env []string
}

func newRecoveryShell(t *testing.T, n node) recoveryShell {
	bin := harness.TempDir(t)
	for name, path := range map[string]string{
		"kube-cloudkms": harness.PluginBinary(t), "etcdctl": harness.Tool(t, "etcdctl"),
		"etcdutl": harness.Tool(t, "etcdutl"), "kubectl": harness.Tool(t, "kubectl"),
	} {
		harness.Must(t, os.Symlink(path, filepath.Join(bin, name)))
	}
	return recoveryShell{t, harness.TempDir(t), append(n.cloud.Environment(),
		"PATH="+bin+":"+os.Getenv("PATH"), "KEY="+harness.Key, "KUBE_CLOUDKMS_KMS_ENDPOINT="+n.cloud.URL,
		"KUBECONFIG="+n.api.Kubeconfig, "ETCDCTL_ENDPOINTS="+n.cluster.EtcdURL,
		"ETCDCTL_DIAL_TIMEOUT=1m", "ETCDCTL_COMMAND_TIMEOUT=1m",
	)}
}

// run requires that the command succeeds, and returns both its streams.
func (s recoveryShell) run(command string) string {
	s.t.Helper()
	output, err := harness.Run(s.t, s.env, nil, "bash", "-o", "pipefail", "-c", `cd "$0" && exec 2>&1 && `+command, s.dir)
	if err != nil {
		s.t.Fatalf("%v%.3000s", err, output)
	}
	return string(output)
}

func (s recoveryShell) documented(command string) {
	s.t.Helper()
	harness.RequireDocumented(s.t, recoveryPage, command, s.run(command))
}

func awaitSecretValue(t *testing.T, api *harness.APIServer, name, key, value string) {
	t.Helper()
	api.Await("the Secret "+name, func() error {
		secret, err := api.Client.CoreV1().Secrets("web").Get(t.Context(), name, metav1.GetOptions{})
		if err == nil && string(secret.Data[key]) != value {
			err = fmt.Errorf("its %s is %.40q, not %.40q", key, secret.Data[key], value)
		}
		return err
	})
}

// runTokenController runs kube-controller-manager's controller of service-account tokens.
func runTokenController(t *testing.T, api *harness.APIServer) (stop func()) {
	t.Helper()
	pem, err := keyutil.MakeEllipticPrivateKeyPEM()
	harness.Must(t, err)
	key, err := keyutil.ParsePrivateKeyPEM(pem)
	harness.Must(t, err)
	generator, err := serviceaccount.JWTTokenGenerator(serviceaccount.LegacyIssuer, key)
	harness.Must(t, err)
	factory := informers.NewSharedInformerFactory(api.Client, 0)
	controller, err := tokens.NewTokensController(logr.Discard(), factory.Core().V1().ServiceAccounts(), factory.Core().V1().Secrets(),
		api.Client, tokens.TokensControllerOptions{TokenGenerator: generator})
	harness.Must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	factory.Start(ctx.Done())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		controller.Run(ctx, 1)
	}()
	return func() {
		cancel()
		<-stopped
	}
}

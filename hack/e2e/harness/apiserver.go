package harness

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"

	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/tools/clientcmd"
	clientconfig "k8s.io/client-go/tools/clientcmd/api"
	"k8s.io/client-go/util/cert"
)

// KMSv1Gate is the flag without which an API server rejects a KMS v1 provider.
const KMSv1Gate = "--feature-gates=KMSv1=true"

// APIServer is a kube-apiserver.
type APIServer struct {
	*Process
	Client *kubernetes.Clientset
	URL    string
	// Kubeconfig is the path of an administrator's kubeconfig.
	Kubeconfig string
	// EncryptionConfig is the path of the EncryptionConfiguration, which is read at each start.
	EncryptionConfig string

	cluster *Cluster
}

// StartAPIServer starts an API server that encrypts Secrets, and waits until it is ready.
func (c *Cluster) StartAPIServer(providers ...Provider) *APIServer {
	c.t.Helper()
	a := c.NewAPIServer(providers...)
	a.Start()
	return a
}

// NewAPIServer prepares what StartAPIServer starts, for a test that changes its flags or files.
func (c *Cluster) NewAPIServer(providers ...Provider) *APIServer {
	t := c.t
	t.Helper()
	pair, err := servingPair()
	Must(t, err)
	port, token, dir := FreePort(t), rand.Text(), TempDir(t)
	keyFile := WriteFile(t, "tls.key", pair.key)
	a := &APIServer{
		URL:              fmt.Sprintf("https://127.0.0.1:%d", port),
		Kubeconfig:       filepath.Join(dir, "kubeconfig"),
		EncryptionConfig: filepath.Join(dir, "encryption.json"),
		cluster:          c,
	}
	a.Process = NewProcess(t, Tool(t, "kube-apiserver"),
		"--etcd-servers="+c.EtcdURL,
		"--bind-address=127.0.0.1",
		"--advertise-address=127.0.0.1",
		fmt.Sprintf("--secure-port=%d", port),
		"--tls-cert-file="+WriteFile(t, "tls.crt", pair.cert),
		"--tls-private-key-file="+keyFile,
		"--endpoint-reconciler-type=none",
		"--service-cluster-ip-range=10.0.0.0/24",
		"--token-auth-file="+WriteFile(t, "tokens.csv", []byte(token+",admin,admin,system:masters\n")),
		"--authorization-mode=AlwaysAllow",
		"--service-account-key-file="+keyFile,
		"--service-account-signing-key-file="+keyFile,
		"--service-account-issuer=https://e2e.invalid",
		"--encryption-provider-config="+a.EncryptionConfig,
		KMSv1Gate,
	)
	a.SetProviders(providers...)

	Must(t, clientcmd.WriteToFile(clientconfig.Config{
		Clusters: map[string]*clientconfig.Cluster{
			"e2e": {Server: a.URL, CertificateAuthorityData: pair.cert},
		},
		AuthInfos:      map[string]*clientconfig.AuthInfo{"e2e": {Token: token}},
		Contexts:       map[string]*clientconfig.Context{"e2e": {Cluster: "e2e", AuthInfo: "e2e"}},
		CurrentContext: "e2e",
	}, a.Kubeconfig))
	rest, err := clientcmd.BuildConfigFromFlags("", a.Kubeconfig)
	Must(t, err)
	rest.QPS, rest.Timeout = -1, Patience
	a.Client, err = kubernetes.NewForConfig(rest)
	Must(t, err)
	return a
}

// BaseArgs are the API server's flags, without those that concern encryption.
func (a *APIServer) BaseArgs() []string {
	return slices.DeleteFunc(slices.Clone(a.Args), func(flag string) bool {
		return flag == KMSv1Gate || strings.HasPrefix(flag, "--encryption-provider-config")
	})
}

// SetProviders rewrites the EncryptionConfiguration.
func (a *APIServer) SetProviders(providers ...Provider) {
	a.t.Helper()
	document, err := encryptionConfiguration(providers)
	Must(a.t, err)
	Must(a.t, os.WriteFile(a.EncryptionConfig, document, 0o600))
}

// Starting takes all of a core, and an API server that starts too slowly gives up.
var starting = make(chan struct{}, runtime.NumCPU())

// Start starts the API server and waits until it is ready.
func (a *APIServer) Start() {
	a.t.Helper()
	a.StartServing()
	a.AwaitReady()
}

// StartServing starts the API server and waits until it answers, which it does even without its plugin.
func (a *APIServer) StartServing() {
	a.t.Helper()
	starting <- struct{}{}
	defer func() { <-starting }()
	a.Launch()
	a.Await("the API server to answer", func() error { return a.Check("/livez/ping") })
}

// AwaitReady waits until the API server is ready and has made its namespaces.
func (a *APIServer) AwaitReady() {
	a.t.Helper()
	a.Await("the API server to be ready", func() error { return a.Check("/readyz") })
	a.Await("the default namespace", func() error { return a.Check("/api/v1/namespaces/default") })
}

// Restart kills the API server, so that it forgets every key, and starts it again: with other
// providers, if any are given.
func (a *APIServer) Restart(providers ...Provider) {
	a.t.Helper()
	a.Kill()
	if len(providers) > 0 {
		a.SetProviders(providers...)
	}
	a.Start()
}

// Check gets a path such as /readyz, and returns an error that quotes the reply unless it is a success.
func (a *APIServer) Check(path string) error {
	_, err := a.Client.RESTClient().Get().AbsPath(path).MaxRetries(0).DoRaw(a.t.Context())
	return err
}

// Kubectl runs kubectl as an administrator, and returns its standard output.
func (a *APIServer) Kubectl(stdin []byte, args ...string) []byte {
	a.t.Helper()
	stdout, err := Run(a.t, []string{"KUBECONFIG=" + a.Kubeconfig}, stdin, Tool(a.t, "kubectl"), args...)
	Must(a.t, err)
	return stdout
}

type keyPair struct{ cert, key []byte }

var servingPair = sync.OnceValues(func() (pair keyPair, err error) {
	pair.cert, pair.key, err = cert.GenerateSelfSignedCertKey("127.0.0.1", nil, []string{"kubernetes"})
	return pair, err
})

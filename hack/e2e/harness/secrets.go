package harness

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"maps"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	typedcorev1 "k8s.io/client-go/kubernetes/typed/core/v1"
)

// PlaintextMarker starts the value of every Secret, so that a search of etcd can find any of them.
const PlaintextMarker = "plaintext-"

// CreateSecrets creates so many Secrets, each with a value of its own.
func (a *APIServer) CreateSecrets(count int) {
	a.t.Helper()
	for range count {
		_, err := a.CreateSecret()
		Must(a.t, err)
	}
}

// CreateSecret tries to create one Secret, which the cluster then remembers, and returns its name.
// It may be called from any goroutine.
func (a *APIServer) CreateSecret() (string, error) {
	name, value := fmt.Sprintf("secret-%x", rand.Text()[:12]), []byte(PlaintextMarker+rand.Text())
	secret := &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: name}, Data: map[string][]byte{"value": value}}
	if _, err := a.secrets().Create(a.t.Context(), secret, metav1.CreateOptions{}); err != nil {
		return "", err
	}
	a.cluster.mutex.Lock()
	defer a.cluster.mutex.Unlock()
	a.cluster.secrets[name] = value
	return name, nil
}

// VerifySecrets reads back every Secret that any of the cluster's API servers created.
func (a *APIServer) VerifySecrets() {
	a.t.Helper()
	Must(a.t, a.ReadSecrets())
}

// ReadSecrets is VerifySecrets for a test that expects an error. It gets them one by one, which
// reads etcd and not the watch cache.
func (a *APIServer) ReadSecrets() error {
	a.t.Helper()
	created := a.cluster.created()
	if len(created) == 0 {
		a.t.Fatal("no Secret has been created")
	}
	for name, value := range created {
		secret, err := a.secrets().Get(a.t.Context(), name, metav1.GetOptions{})
		if err != nil {
			return fmt.Errorf("reading %s: %w", name, err)
		}
		if !bytes.Equal(secret.Data["value"], value) {
			a.t.Fatalf("%s holds %q, not %q", name, secret.Data["value"], value)
		}
	}
	return nil
}

// AwaitWrites creates Secrets until one is stored in the given form.
func (a *APIServer) AwaitWrites(form Form) {
	a.t.Helper()
	a.Await("writes in the new form", func() error {
		// A readiness check makes it ask for Status every 20 s, instead of every minute.
		if err := a.Check("/readyz"); err != nil {
			return err
		}
		name, err := a.CreateSecret()
		Must(a.t, err)
		return form(a.cluster.Stored("/registry/secrets/default/" + name)[0])
	})
}

// Reencrypt does `kubectl get secrets -A -o json | kubectl replace -f -`.
func (a *APIServer) Reencrypt() {
	a.t.Helper()
	a.Kubectl(a.Kubectl(nil, "get", "secrets", "-A", "-o", "json"), "replace", "-f", "-")
}

func (a *APIServer) secrets() typedcorev1.SecretInterface {
	return a.Client.CoreV1().Secrets(metav1.NamespaceDefault)
}

func (c *Cluster) created() map[string][]byte {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return maps.Clone(c.secrets)
}

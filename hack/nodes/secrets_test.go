package nodes

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"maps"
	"strings"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"kube-cloudkms/hack/e2e/harness"
)

// createFirstSecrets creates Secrets of several kinds, and takes note of those that kubeadm has made.
func (n *node) createFirstSecrets() {
	n.t.Helper()
	for _, secret := range decode[corev1.SecretList](n, n.kubectl("get secrets -n kube-system -o json")).Items {
		n.secrets[[2]string{secret.Namespace, secret.Name}] = secret.Data
	}
	n.kubectl("create namespace apps")
	for _, size := range []int{0, 1, 20, 300, 4_000, 200_000} {
		n.createSecret("apps", size)
	}
}

// createSecret writes a Secret with so many random bytes, through this node's API server, and returns its name.
func (n *node) createSecret(namespace string, size int) string {
	n.t.Helper()
	name, random := "secret-"+strings.ToLower(rand.Text()[:8]), make([]byte, size)
	rand.Read(random)
	secret := newSecret(namespace, name)
	secret.Data = map[string][]byte{"text": []byte(harness.PlaintextMarker + rand.Text()), "bytes": random}
	n.kubectlWith(secret, "create --validate=false")
	n.secrets[[2]string{namespace, name}] = secret.Data
	return name
}

// verifySecrets compares the value of every Secret, as this node's API server lists it from its cache and gets it from etcd.
func (n *node) verifySecrets() {
	n.t.Helper()
	wanted := corev1.SecretList{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "List"}}
	for name := range n.secrets {
		wanted.Items = append(wanted.Items, newSecret(name[0], name[1]))
	}
	for _, list := range []string{n.kubectl("get secrets -A -o json"), n.kubectlWith(wanted, "get -o json")} {
		missing := maps.Clone(n.secrets)
		for _, secret := range decode[corev1.SecretList](n, list).Items {
			if name := [2]string{secret.Namespace, secret.Name}; maps.EqualFunc(secret.Data, missing[name], bytes.Equal) {
				delete(missing, name)
			}
		}
		for name := range missing {
			n.t.Fatalf("on cp-%s, the Secret %s is missing or has another value", n.number, name)
		}
	}
}

// exchange writes through each API server, and reads everything through all of them.
func (c *cluster) exchange() {
	c.t.Helper()
	for _, n := range c.nodes {
		n.awaitAPIServer()
		n.createSecret("default", 16)
	}
	for _, n := range c.nodes {
		n.verifySecrets()
	}
}

// stored reads etcd with etcdctl.
func (c *cluster) stored(prefix string) (all []harness.Stored) {
	c.t.Helper()
	n := c.nodes[0]
	reply := decode[struct{ Kvs []struct{ Key, Value []byte } }](n, n.sh(n.asAdmin("etcdctl get --write-out json --prefix "+prefix)))
	for _, pair := range reply.Kvs {
		all = append(all, harness.ParseStored(c.t, pair.Key, pair.Value))
	}
	return all
}

// requireStored checks that etcd holds every Secret in this form.
func (c *cluster) requireStored(form harness.Form) {
	c.t.Helper()
	c.requireStoredUnder("/registry/secrets/", len(c.secrets), form)
}

func (c *cluster) requireStoredUnder(prefix string, fewest int, form harness.Form) {
	c.t.Helper()
	all := c.stored(prefix)
	if len(all) < max(fewest, 1) {
		c.t.Fatalf("etcd holds only %d keys under %s", len(all), prefix)
	}
	for _, stored := range all {
		if err := form(stored); err != nil {
			c.t.Fatalf("%s: %v", stored.Path, err)
		}
		if plaintext(stored) != nil && bytes.Contains(stored.Value, []byte(harness.PlaintextMarker)) {
			c.t.Fatalf("%s is stored in clear", stored.Path)
		}
	}
}

var (
	plaintext     = harness.Prefixed("k8s\x00")
	encrypted     = harness.Hierarchy(firstVersion)
	underLocalKey = harness.Prefixed(harness.PrefixAESCBC)
)

// localConfig is the EncryptionConfiguration of a cluster that has a key in a file.
const (
	localKey    = "c2VjcmV0IGlzIHNlY3VyZSwgYW5kIDMyIGJ5dGVzISE="
	localConfig = `kind: EncryptionConfiguration
apiVersion: apiserver.config.k8s.io/v1
resources:
  - resources: [secrets]
    providers:
      # It was ` + localKey + `
      - aescbc: {keys: [{name: "local:1", secret: ` + localKey + `}]}
      - identity: {}
`
)

func newSecret(namespace, name string) corev1.Secret {
	return corev1.Secret{TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Secret"}, ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name}}
}

// kubectlWith gives an object to kubectl as a file.
func (n *node) kubectlWith(object any, args string) string {
	n.t.Helper()
	return n.sh(n.asAdmin(fmt.Sprintf("%s %s -f -", localKubectl, args)), []byte(encode(n, object))...)
}

func encode(n *node, object any) string {
	text, err := json.Marshal(object)
	harness.Must(n.t, err)
	return string(text)
}

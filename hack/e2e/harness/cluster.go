package harness

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/protobuf/proto"
	kmstypes "k8s.io/apiserver/pkg/storage/value/encrypt/envelope/kmsv2/v2"
)

// Cluster is an etcd, and the Secrets that its API servers were asked to store.
type Cluster struct {
	Etcd    *clientv3.Client
	EtcdURL string

	t       testing.TB
	etcd    *Process
	mutex   sync.Mutex
	secrets map[string][]byte
}

// StartCluster starts etcd, with no API server yet.
func StartCluster(t testing.TB) *Cluster {
	t.Helper()
	address := fmt.Sprintf("127.0.0.1:%d", FreePort(t))
	url, peerURL := "http://"+address, fmt.Sprintf("http://127.0.0.1:%d", FreePort(t))
	etcd := NewProcess(t, Tool(t, "etcd"),
		"--listen-client-urls="+url,
		"--advertise-client-urls="+url,
		"--listen-peer-urls="+peerURL,
		"--initial-advertise-peer-urls="+peerURL,
		"--initial-cluster=default="+peerURL,
		"--unsafe-no-fsync",
		"--log-level=error",
		"--data-dir="+TempDir(t),
	)
	etcd.Launch()
	etcd.Await("etcd's port", func() error {
		connection, err := net.Dial("tcp", address)
		if err == nil {
			connection.Close()
		}
		return err
	})
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{url}, Logger: zap.NewNop()})
	Must(t, err)
	t.Cleanup(func() { client.Close() })
	c := &Cluster{Etcd: client, EtcdURL: url, t: t, etcd: etcd, secrets: map[string][]byte{}}
	c.Stored("/") // Blocks until etcd has elected itself.
	return c
}

// RestartEtcd kills etcd, and starts it at the same address on another data directory.
func (c *Cluster) RestartEtcd(dataDir string) {
	c.t.Helper()
	c.etcd.Kill()
	c.etcd.Args[len(c.etcd.Args)-1] = "--data-dir=" + dataDir
	c.etcd.Launch()
	c.etcd.Await("etcd to answer", func() error {
		ctx, cancel := context.WithTimeout(c.t.Context(), 5*time.Second)
		defer cancel()
		_, err := c.Etcd.Get(ctx, "/")
		return err
	})
}

// Stored is an object as etcd holds it.
type Stored struct {
	Path  string
	Value []byte
	// Envelope is nil unless a KMS v2 provider wrote the value.
	Envelope *kmstypes.EncryptedObject
}

// ParseStored takes one key of etcd, with its value.
func ParseStored(t testing.TB, key, value []byte) Stored {
	t.Helper()
	stored := Stored{Path: string(key), Value: value}
	if rest, isV2 := bytes.CutPrefix(value, []byte("k8s:enc:kms:v2:")); isV2 {
		_, message, _ := bytes.Cut(rest, []byte(":"))
		stored.Envelope = &kmstypes.EncryptedObject{}
		Must(t, proto.Unmarshal(message, stored.Envelope))
	}
	return stored
}

// Stored reads the values whose etcd keys start with prefix.
func (c *Cluster) Stored(prefix string) []Stored {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), Patience)
	defer cancel()
	response, err := c.Etcd.Get(ctx, prefix, clientv3.WithPrefix())
	Must(c.t, err)
	var all []Stored
	for _, pair := range response.Kvs {
		all = append(all, ParseStored(c.t, pair.Key, pair.Value))
	}
	return all
}

// StoredSecrets reads every Secret from etcd.
func (c *Cluster) StoredSecrets() []Stored {
	c.t.Helper()
	return c.Stored("/registry/secrets/")
}

// Form is a demand on how an object is stored.
type Form func(Stored) error

// RequireStored checks that etcd holds the Secrets that were created, all in the given form and
// none in clear.
func (c *Cluster) RequireStored(form Form) {
	c.t.Helper()
	all, created := c.StoredSecrets(), len(c.created())
	if len(all) == 0 || len(all) < created {
		c.t.Fatalf("etcd holds %d Secrets, and %d were created", len(all), created)
	}
	for _, stored := range all {
		if bytes.Contains(stored.Value, []byte(PlaintextMarker)) {
			c.t.Fatalf("%s is stored in clear", stored.Path)
		}
		if err := form(stored); err != nil {
			c.t.Fatalf("%s: %v", stored.Path, err)
		}
	}
}

// Prefixed is the form of the provider whose values start with prefix.
func Prefixed(prefix string) Form {
	return func(s Stored) error {
		if !bytes.HasPrefix(s.Value, []byte(prefix)) {
			return fmt.Errorf("starts with %.32q, not %q", s.Value, prefix)
		}
		return nil
	}
}

// Hierarchy is the form of an object under a KEK that exactly these key versions wrap.
func Hierarchy(versions ...string) Form {
	return func(s Stored) error {
		if s.Envelope == nil {
			return Prefixed(PrefixV2)(s)
		}
		found := versionName.FindAllString(string(s.Envelope.Annotations[AnnotationKey]), -1)
		if strings.Join(found, " ") != strings.Join(versions, " ") {
			return fmt.Errorf("its KEK is wrapped by %q, not %q", found, versions)
		}
		return nil
	}
}

// Direct is the form that Google's plugin writes: this key_id, and no annotation.
func Direct(keyID string) Form {
	return func(s Stored) error {
		if s.Envelope == nil {
			return Prefixed(PrefixV2)(s)
		}
		if s.Envelope.KeyID != keyID || len(s.Envelope.Annotations) > 0 {
			return fmt.Errorf("has key_id %q and %d annotations, not %q and none",
				s.Envelope.KeyID, len(s.Envelope.Annotations), keyID)
		}
		return nil
	}
}

// AnnotationKey names the annotation that holds the wrapped KEK.
const AnnotationKey = "kek.kube-cloudkms.internal"

// The annotation has each version's name in clear, and a zero byte follows it.
var versionName = regexp.MustCompile(`projects/[\w/.:-]+/cryptoKeyVersions/\d+`)

package bench

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer/protobuf"
	"k8s.io/apiserver/pkg/storage/value"
	"k8s.io/apiserver/pkg/storage/value/encrypt/envelope/kmsv2"
	"k8s.io/client-go/kubernetes/scheme"

	"kube-cloudkms/hack/e2e/harness"
)

const (
	secretsPath = "/registry/secrets/default/"
	// An API server takes seconds to start.
	mostListRounds = 3
)

func TestSize(t *testing.T) {
	const replica = "projects/e2e/locations/us-west1/keyRings/cluster/cryptoKeys/etcd"
	cloud := harness.StartCloud(t)
	cloud.CreateKey(replica)
	withReplica := ours(t, cloud, "kube-cloudkms, one replica key", "--replica-key-uri", replica)
	results := table{{"plugin", "`key_id`", "wrapped seed", "annotations", "added in all"}}
	for _, c := range append(present(hierarchy(t, cloud), withReplica, direct(t, cloud), google(t, cloud)), given(t)...) {
		seeds := c.newSeeds(1)
		c.verify(seeds)
		annotations := 0
		for key, value := range seeds[0].Annotations {
			annotations += len(key) + len(value)
		}
		plain := encodedSecret(t, "secret")
		stored, err := c.newTransformer().TransformToStorage(t.Context(), plain, value.DefaultContext(secretsPath+"secret"))
		c.must(err)
		results.add(c.name, strconv.Itoa(len(seeds[0].KeyID)), strconv.Itoa(len(seeds[0].Ciphertext)),
			strconv.Itoa(annotations), strconv.Itoa(len(stored)-len(plain)))
	}
	heading("Bytes added to each object")
	paragraph("The total includes Kubernetes' own prefix, nonce, tag and framing. The key's name has %d characters, "+
		"and the emulator's ciphertexts need not be as long as Cloud KMS's.", len(harness.Key))
	results.print()
}

func TestList(t *testing.T) {
	cloud, cluster := harness.StartCloud(t), harness.StartCluster(t)
	all := present(hierarchy(t, cloud), direct(t, cloud), google(t, cloud))
	// The first start fills etcd with the API server's own objects, which no contender should pay for.
	api := cluster.StartAPIServer(all[0].V2())
	api.Kill()
	for _, c := range all {
		c.stop()
	}

	listRounds := min(*rounds, mostListRounds)
	results := table{{"distinct seeds", "plugin", "time to the first full list, s", "remote calls, at most"}}
	for _, seeds := range []int{*objects / 100, *objects / 10, *objects} {
		times, calls := map[*contender]samples{}, map[*contender]samples{}
		for c := range interleaved(listRounds, all) {
			setDelay(cloud, 0)
			c.start().storeSecrets(cluster, seeds)
			setDelay(cloud, remoteDelay)
			api.SetProviders(c.V2())
			made, _ := remoteCalls(cloud, func() { times[c] = append(times[c], timeToList(t, api).Seconds()) })
			calls[c] = append(calls[c], made)
			api.Kill()
			c.stop()
		}
		for _, c := range all {
			results.add(strconv.Itoa(seeds), c.name, times[c].spread(), figure(calls[c].most()))
		}
	}
	heading("From an API server's start to its first list of %d Secrets, with Cloud KMS %d ms away", *objects, remoteDelay.Milliseconds())
	paragraph("The plugin is already running, and its probes are among the remote calls. Median and range of %d interleaved rounds.", listRounds)
	results.print()
}

// timeToList starts the API server, and asks until it lists every Secret.
func timeToList(t *testing.T, api *harness.APIServer) time.Duration {
	var list corev1.SecretList
	began := time.Now()
	api.Launch()
	for err := errors.ErrUnsupported; err != nil; {
		if !api.Running() || time.Since(began) > harness.Patience {
			t.Fatalf("the API server lists no Secrets: %v", err)
		}
		time.Sleep(20 * time.Millisecond)
		// The client's own retries would round the time up to whole seconds.
		err = api.Client.CoreV1().RESTClient().Get().Resource("secrets").MaxRetries(0).Do(t.Context()).Into(&list)
	}
	took := time.Since(began)

	if len(list.Items) != *objects {
		t.Fatalf("listed %d Secrets of %d", len(list.Items), *objects)
	}
	for _, secret := range list.Items {
		if !bytes.Equal(secret.Data["value"], secretValue(secret.Name)) {
			t.Fatalf("%s holds %q", secret.Name, secret.Data["value"])
		}
	}
	return took
}

// storeSecrets writes what so many lives of an API server, each with a seed of its own, would leave in etcd.
func (c *contender) storeSecrets(cluster *harness.Cluster, seeds int) {
	ctx := c.t.Context()
	_, err := cluster.Etcd.Delete(ctx, secretsPath, clientv3.WithPrefix())
	c.must(err)
	for seed := range seeds {
		transformer := c.newTransformer()
		for i := seed; i < *objects; i += seeds {
			name := fmt.Sprintf("secret-%06d", i)
			stored, err := transformer.TransformToStorage(ctx, encodedSecret(c.t, name), value.DefaultContext(secretsPath+name))
			c.must(err)
			_, err = cluster.Etcd.Put(ctx, secretsPath+name, string(stored))
			c.must(err)
		}
	}
	distinct := map[string]bool{}
	for _, stored := range cluster.StoredSecrets() {
		distinct[string(stored.Envelope.EncryptedDEKSource)] = true
	}
	if len(distinct) != seeds {
		c.t.Fatalf("etcd holds %d seeds, not %d", len(distinct), seeds)
	}
}

// newTransformer is the API server's own way to storage, under a new seed.
func (c *contender) newTransformer() value.Transformer {
	provider := c.V2().KMS.Name
	inner, object, cacheKey, err := kmsv2.GenerateTransformer(c.t.Context(), harness.UID, c.client, true)
	c.must(err)
	state := kmsv2.State{
		Transformer:                           inner,
		EncryptedObjectKeyID:                  object.KeyID,
		EncryptedObjectEncryptedDEKSource:     object.EncryptedDEKSource,
		EncryptedObjectAnnotations:            object.Annotations,
		EncryptedObjectEncryptedDEKSourceType: object.EncryptedDEKSourceType,
		ExpirationTimestamp:                   time.Now().Add(time.Hour),
		CacheKey:                              cacheKey,
		KMSProviderName:                       provider,
	}
	envelope := kmsv2.NewEnvelopeTransformer(c.client, provider, func() (kmsv2.State, error) { return state, nil }, "bench")
	return value.NewPrefixTransformers(nil, value.PrefixTransformer{Prefix: []byte(harness.PrefixV2), Transformer: envelope})
}

func encodedSecret(t *testing.T, name string) []byte {
	encoded, err := runtime.Encode(protobuf.NewSerializer(scheme.Scheme, scheme.Scheme), &corev1.Secret{
		TypeMeta:   metav1.TypeMeta{APIVersion: "v1", Kind: "Secret"},
		ObjectMeta: metav1.ObjectMeta{Name: name, Namespace: metav1.NamespaceDefault},
		Data:       map[string][]byte{"value": secretValue(name)},
	})
	harness.Must(t, err)
	return encoded
}

func secretValue(name string) []byte { return []byte(strings.Repeat(name, 80)) }

package soak

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/url"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"k8s.io/apiserver/pkg/storage/value/encrypt/envelope/kmsv2"
	kmsapi "k8s.io/kms/apis/v2"
	kms "k8s.io/kms/pkg/service"

	"kube-cloudkms/hack/e2e/harness"
)

const (
	callersOnALine = 4
	// Longer than the API server's 3 s, so that a busy machine does not fail the run.
	callTimeout = 10 * time.Second
	// Each failure is a line in the plugin's log.
	failurePause = 10 * time.Millisecond
)

// line is a succession of connections. Each is closed with calls in flight.
type line struct {
	dial func(context.Context, *harness.Plugin) (kms.Service, error)
	// longestLife is 0 for a connection that lasts the whole run.
	longestLife time.Duration
	// Only some lines ask for KEKs that the node has not met, or an outage would stall them all.
	explores bool
}

var lines = []line{
	{dial: dialAsToday},
	{dial: dialAsToday, longestLife: 200 * time.Millisecond},
	{dial: dialAsToday, longestLife: 20 * time.Second, explores: true},
	{dial: dialAs131(nil)},
	{dial: dialAs131(url.QueryEscape), longestLife: 500 * time.Millisecond},
	{dial: dialAs131(func(path string) string { return path }), longestLife: 2 * time.Second, explores: true},
}

func (s *soak) keepBusy(ctx context.Context, line line, random *rand.Rand) {
	for ctx.Err() == nil {
		connected, hangUp := context.WithCancel(ctx)
		if line.longestLife > 0 {
			time.AfterFunc(time.Duration(random.Int64N(int64(line.longestLife))), hangUp)
		}
		client, err := line.dial(connected, s.node)
		if err != nil {
			s.fail(err)
		}
		s.connections.Add(1)
		var callers sync.WaitGroup
		for range callersOnALine {
			random := rand.New(rand.NewPCG(random.Uint64(), 0))
			callers.Go(func() {
				for connected.Err() == nil {
					s.call(connected, client, line.explores, random)
				}
			})
		}
		callers.Wait()
		hangUp()
	}
}

// call makes one request, and fails the run unless the answer is right or the failure allowed.
func (s *soak) call(ctx context.Context, client kms.Service, explores bool, random *rand.Rand) {
	began, since := time.Now(), s.timeline.now()
	var asked request
	var err error
	switch random.IntN(10) {
	case 0:
		asked.method = "Status"
		var keyID string
		if keyID, err = harness.HealthyKeyID(ctx, client); err == nil {
			err = s.keyIDs.observe(keyID, "", began)
		}
	case 1, 2:
		asked.method = "Encrypt"
		var seed *harness.Seed
		if seed, err = harness.NewSeed(ctx, client); err == nil {
			err = s.keyIDs.observe(seed.KeyID, seed.KEK(), began)
			s.pool.add(seed, true)
		}
	default:
		seed, under := s.pool.pick(random, explores)
		asked = request{method: "Decrypt", seed: seed, cached: under.cached.Load()}
		if err = seed.Verify(ctx, client); err == nil {
			under.cached.Store(true)
		}
	}

	switch {
	case err == nil:
		s.requests.Add(1)
	case ctx.Err() != nil && isHangUp(err):
	case s.timeline.excuses(since, asked, err):
		s.requests.Add(1)
		s.excused.Add(1)
		time.Sleep(failurePause)
	default:
		s.fail(fmt.Errorf("%v, after %v, during %q: %w", asked, time.Since(began), s.timeline.names(since), err))
	}
}

func dialAsToday(ctx context.Context, plugin *harness.Plugin) (kms.Service, error) {
	return kmsv2.NewGRPCService(ctx, plugin.Endpoint(), "soak", callTimeout)
}

// dialAs131 dials as Kubernetes 1.29 to 1.31 do, which makes the socket's path the :authority. Its
// spelling depends on the version of gRPC; nil leaves it to this one.
func dialAs131(spell func(path string) string) func(context.Context, *harness.Plugin) (kms.Service, error) {
	return func(ctx context.Context, plugin *harness.Plugin) (kms.Service, error) {
		options := []grpc.DialOption{
			grpc.WithTransportCredentials(insecure.NewCredentials()),
			grpc.WithDefaultCallOptions(grpc.WaitForReady(true)),
			grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) { return net.Dial("unix", plugin.Socket) }),
		}
		if spell != nil {
			options = append(options, grpc.WithAuthority(spell(plugin.Socket)))
		}
		connection, err := grpc.Dial(plugin.Socket, options...)
		if err != nil {
			return nil, err
		}
		context.AfterFunc(ctx, func() { connection.Close() })
		return oldClient{kmsapi.NewKeyManagementServiceClient(connection)}, nil
	}
}

// oldClient stands in for Kubernetes' client, which cannot be given a connection.
type oldClient struct {
	api kmsapi.KeyManagementServiceClient
}

func (c oldClient) Status(ctx context.Context) (*kms.StatusResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	reply, err := c.api.Status(ctx, &kmsapi.StatusRequest{})
	return &kms.StatusResponse{Version: reply.GetVersion(), Healthz: reply.GetHealthz(), KeyID: reply.GetKeyId()}, err
}

func (c oldClient) Encrypt(ctx context.Context, uid string, plaintext []byte) (*kms.EncryptResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	reply, err := c.api.Encrypt(ctx, &kmsapi.EncryptRequest{Uid: uid, Plaintext: plaintext})
	return &kms.EncryptResponse{Ciphertext: reply.GetCiphertext(), KeyID: reply.GetKeyId(), Annotations: reply.GetAnnotations()}, err
}

func (c oldClient) Decrypt(ctx context.Context, uid string, r *kms.DecryptRequest) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	reply, err := c.api.Decrypt(ctx, &kmsapi.DecryptRequest{Uid: uid, Ciphertext: r.Ciphertext, KeyId: r.KeyID, Annotations: r.Annotations})
	return reply.GetPlaintext(), err
}

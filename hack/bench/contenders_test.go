package bench

import (
	"context"
	"fmt"
	"iter"
	"net"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"k8s.io/apiserver/pkg/storage/value/encrypt/envelope/kmsv2"
	kms "k8s.io/kms/pkg/service"

	"kube-cloudkms/hack/e2e/harness"
)

// contender is a plugin, with a connection to it. One that the user runs has no Process.
type contender struct {
	*harness.Plugin
	name string
	t    *testing.T

	client kms.Service
	hangUp context.CancelFunc
	keyID  string
	// pid is 0 for a process that cannot be seen from here.
	pid int
}

// ours starts kube-cloudkms with its default probe interval, and its health and metrics ports open.
func ours(t *testing.T, cloud *harness.Cloud, name string, flags ...string) *contender {
	c := &contender{Plugin: cloud.NewPlugin(), name: name, t: t}
	c.SetFlags("--probe-interval", "", "--healthz-port", freePort(t), "--metrics-port", freePort(t))
	c.SetFlags(flags...)
	return c.start()
}

func hierarchy(t *testing.T, cloud *harness.Cloud) *contender { return ours(t, cloud, "kube-cloudkms") }

func direct(t *testing.T, cloud *harness.Cloud) *contender {
	return ours(t, cloud, "direct mode", "--key-hierarchy", "off")
}

// noop starts the do-nothing plugin, with messages as large as those of model.
func noop(t *testing.T, model *contender) *contender {
	seed := model.newSeeds(1)[0]
	return another(t, "Go no-op", *noopBinary, "--socket",
		"--key-id", strconv.Itoa(len(seed.KeyID)),
		"--padding", strconv.Itoa(len(seed.Ciphertext)-32),
		"--annotation-key", harness.AnnotationKey,
		"--annotation", strconv.Itoa(len(seed.KEK())),
	).start()
}

// google starts Google's plugin on the emulator, or returns nil if no binary was given.
func google(t *testing.T, cloud *harness.Cloud) *contender {
	if *googleBinary == "" {
		return nil
	}
	c := another(t, "Google's", *googleBinary, "--path-to-unix-socket",
		"--integration-test", "--fake-kms-port", cloud.Port, "--key-uri", harness.Key,
		"--healthz-port", freePort(t), "--metrics-port", freePort(t), "--logtostderr",
	)
	c.Env = append(c.Env, cloud.Environment()...)
	return c.start()
}

// given connects to the plugins that the user runs.
func given(t *testing.T) (all []*contender) {
	for _, socket := range sockets {
		c := &contender{Plugin: &harness.Plugin{Socket: socket}, name: "`" + socket + "`", t: t}
		all = append(all, c.connect())
	}
	return all
}

func another(t *testing.T, name, binary, socketFlag string, args ...string) *contender {
	socket := filepath.Join(harness.TempDir(t), "kms.sock")
	process := harness.NewProcess(t, binary, append(args, socketFlag, socket)...)
	return &contender{Plugin: &harness.Plugin{Process: process, Socket: socket}, name: name, t: t}
}

func (c *contender) start() *contender {
	c.Launch()
	return c.connect()
}

// connect ends with one healthy Status. It polls for the socket itself, because the pauses of the
// harness and of gRPC are longer than a plugin takes to start.
func (c *contender) connect() *contender {
	t := c.t
	connection, err := net.Dial("unix", c.Socket)
	for began := time.Now(); err != nil; connection, err = net.Dial("unix", c.Socket) {
		if c.Process == nil || !c.Running() || time.Since(began) > harness.Patience {
			t.Fatalf("%s does not listen: %v", c.name, err)
		}
		time.Sleep(200 * time.Microsecond)
	}
	c.pid = peerPid(t, connection.(*net.UnixConn))
	connection.Close()

	var ctx context.Context
	ctx, c.hangUp = context.WithCancel(t.Context())
	c.client, err = kmsv2.NewGRPCService(ctx, c.Endpoint(), "bench", time.Minute)
	c.must(err)
	c.keyID, err = harness.HealthyKeyID(ctx, c.client)
	c.must(err)
	return c
}

// stop gives our plugin the time to save its state.
func (c *contender) stop() {
	c.hangUp()
	if c.StateDir != "" {
		c.Stop()
	}
	c.Kill()
}

func (c *contender) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatalf("%s: %v", c.name, err)
	}
}

func (c *contender) newSeeds(count int) []*harness.Seed {
	seeds := make([]*harness.Seed, count)
	c.share(count, func(i int) (err error) {
		seeds[i], err = harness.NewSeed(c.t.Context(), c.client)
		return err
	})
	return seeds
}

func (c *contender) verify(seeds []*harness.Seed) {
	c.share(len(seeds), func(i int) error { return seeds[i].Verify(c.t.Context(), c.client) })
}

// share divides count calls among the callers.
func (c *contender) share(count int, call func(int) error) {
	c.crowd(func(i int) bool { return i < count }, call)
}

// crowd has all the callers make numbered calls while more allows, and returns how many they made.
func (c *contender) crowd(more func(int) bool, call func(int) error) int {
	var next, made atomic.Int64
	var group errgroup.Group
	for range callers {
		group.Go(func() error {
			for i := int(next.Add(1) - 1); more(i); i = int(next.Add(1) - 1) {
				if err := call(i); err != nil {
					return err
				}
				made.Add(1)
			}
			return nil
		})
	}
	c.must(group.Wait())
	return int(made.Load())
}

// alone has one caller make numbered calls for a turn, and adds the microseconds of each to times.
func (c *contender) alone(times *samples, call func(int) error) {
	for end := time.Now().Add(*turn); ; {
		began := time.Now()
		err := call(len(*times))
		*times = append(*times, micros(time.Since(began)))
		if err != nil || began.After(end) {
			c.must(err)
			return
		}
	}
}

// interleaved gives each contender a turn in every round, with another going first each time.
func interleaved(rounds int, all []*contender) iter.Seq[*contender] {
	return func(yield func(*contender) bool) {
		for i := range rounds * len(all) {
			if !yield(all[(i+i/len(all))%len(all)]) {
				return
			}
		}
	}
}

// present leaves out Google's plugin when there is none.
func present(all ...*contender) (some []*contender) {
	for _, c := range all {
		if c != nil {
			some = append(some, c)
		}
	}
	return some
}

func setDelay(cloud *harness.Cloud, delay time.Duration) {
	cloud.Do("set-latency", harness.Fields{"duration": fmt.Sprintf("%dms", delay.Milliseconds())})
}

// remoteCalls counts what work sends to Cloud KMS, with what it leaves running in the background.
func remoteCalls(cloud *harness.Cloud, work func()) (all, decrypts float64) {
	cloud.Do("reset-calls", nil)
	work()
	time.Sleep(10 * remoteDelay)
	calls := harness.Query[map[string]float64](cloud, "calls", nil)
	for _, count := range calls {
		all += count
	}
	return all, calls["decrypt"]
}

func timed(work func()) time.Duration {
	began := time.Now()
	work()
	return time.Since(began)
}

func freePort(t *testing.T) string { return strconv.Itoa(harness.FreePort(t)) }

func peerPid(t *testing.T, connection *net.UnixConn) (pid int) {
	raw, err := connection.SyscallConn()
	harness.Must(t, err)
	harness.Must(t, raw.Control(func(fd uintptr) {
		if peer, err := syscall.GetsockoptUcred(int(fd), syscall.SOL_SOCKET, syscall.SO_PEERCRED); err == nil {
			pid = int(peer.Pid)
		}
	}))
	return pid
}

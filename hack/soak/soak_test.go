// Package soak keeps the plugin under full load through rotations, outages and refusals, and checks
// every answer and its use of memory. Run it with hack/soak/run.sh.
package soak

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	kms "k8s.io/kms/pkg/service"

	"kube-cloudkms/hack/e2e/harness"
)

const (
	replica = "projects/e2e-spare/locations/europe-west1/keyRings/cluster/cryptoKeys/etcd"
	grace   = 15 * time.Second
)

var (
	duration = flag.Duration("duration", 10*time.Minute, "how long to keep up the load")
	seed     = flag.Uint64("seed", 1, "decides the order and length of the episodes")
	longest  = flag.Duration("episode", 4*time.Second, "the longest that most episodes last")
	only     = flag.String("only", "", "play only the episodes whose names contain this")
)

// soak is one run. The load falls on node, and peer writes data under KEKs that node has not met.
type soak struct {
	t          *testing.T
	ctx        context.Context
	fail       context.CancelCauseFunc
	cloud      *harness.Cloud
	node, peer *harness.Plugin
	// The clients of whoever plays the episodes.
	nodeClient, peerClient kms.Service

	pool     pool
	keyIDs   keyIDs
	timeline timeline

	requests, excused, connections atomic.Int64
}

func TestSoak(t *testing.T) {
	if *duration < 4*sampleInterval || *longest <= 0 {
		t.Fatalf("the duration must be at least %v, and --episode positive", 4*sampleInterval)
	}
	s := &soak{t: t, cloud: harness.StartCloud(t, "--latency", "20ms")}
	s.ctx, s.fail = context.WithCancelCause(t.Context())
	director := newDirector(s, rand.New(rand.NewPCG(*seed, 0)))
	flags := []string{"--replica-key-uri", replica, "--outage-grace", grace.String(), "--rollback-settle", "1s"}
	s.node, s.peer = s.cloud.StartPlugin(flags...), s.cloud.StartPlugin(flags...)
	s.nodeClient, s.peerClient = s.node.Client(), s.peer.Client()
	director.awaitVersions()
	director.settle()
	fmt.Printf("%v with seed %d: %d connections of %d callers each.\n\n", *duration, *seed, len(lines), callersOnALine)

	loading, stopLoad := context.WithCancel(s.ctx)
	var load sync.WaitGroup
	defer load.Wait()
	defer stopLoad()
	for i, line := range lines {
		load.Go(func() { s.keepBusy(loading, line, rand.New(rand.NewPCG(*seed, uint64(i+1)))) })
	}
	// The harness may only fail the test from this goroutine, so the director samples as it waits.
	director.gauge = newGauge(s)
	for end := time.Now().Add(*duration); time.Now().Before(end); {
		director.playNext()
	}
	director.gauge.finish()
	stopLoad()
	load.Wait()
	s.check()

	director.summarize()
	fmt.Printf("%d requests on %d connections, %d key_ids, %d KEKs. %d requests failed where the design says they may.\n",
		s.requests.Load(), s.connections.Load(), s.keyIDs.count(), s.pool.met.Load(), s.excused.Load())
	director.gauge.requireFlat()
	s.node.Stop()
}

// check ends the test if any caller has had a wrong answer.
func (s *soak) check() {
	s.t.Helper()
	harness.Must(s.t, context.Cause(s.ctx))
}

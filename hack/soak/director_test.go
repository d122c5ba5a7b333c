package soak

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	kmstypes "k8s.io/apiserver/pkg/storage/value/encrypt/envelope/kmsv2/v2"
	kms "k8s.io/kms/pkg/service"

	"kube-cloudkms/hack/e2e/harness"
)

// director plays the episodes, each once before any is repeated. Every episode ends in a rotation,
// and in proof that the node has wholly recovered.
type director struct {
	*soak
	random *rand.Rand
	gauge  *gauge

	episodes, deck []episode
	current        string
	played         int

	version, replicaVersion string
	formerVersions          []string
	// unmet are the peer's seeds under its newest KEK. They are held back until trouble has begun.
	unmet []*harness.Seed
}

func newDirector(s *soak, random *rand.Rand) *director {
	episodes := slices.DeleteFunc(allEpisodes(), func(e episode) bool { return !strings.Contains(e.name, *only) })
	if len(episodes) == 0 {
		s.t.Fatalf("no episode has %q in its name", *only)
	}
	first := harness.Key + "/cryptoKeyVersions/1"
	return &director{soak: s, random: random, episodes: episodes, version: first, replicaVersion: s.cloud.CreateKey(replica)}
}

func (d *director) playNext() {
	if len(d.deck) == 0 {
		d.deck = slices.Clone(d.episodes)
		d.random.Shuffle(len(d.deck), func(i, j int) { d.deck[i], d.deck[j] = d.deck[j], d.deck[i] })
	}
	next := d.deck[0]
	d.current, d.deck = next.name, d.deck[1:]
	next.play(d)
	d.settle()
	d.played++
	d.pause(*longest / 8)
}

// begin says what may fail from now on, injects faults, and shows the node a KEK that it has not met.
func (d *director) begin(allowed excuse, faults ...harness.Fields) {
	d.timeline.begin(d.current, allowed)
	for _, fault := range faults {
		d.cloud.Do("inject", fault)
	}
	for _, seed := range d.unmet {
		d.pool.add(seed, false)
	}
}

// settle rotates the key, ends all faults, and waits until the node writes under the new version and
// reads under every old one. From then on nothing may fail.
func (d *director) settle() {
	d.formerVersions = append(d.formerVersions, d.version)
	d.version = d.cloud.Rotate(harness.Key)
	d.cloud.Do("clear-faults", nil)
	d.awaitVersions()
	for under, seed := range d.pool.oneOfEach() {
		d.await("every KEK to be readable", func() error { return seed.Verify(d.ctx, d.nodeClient) })
		under.cached.Store(true)
	}
	d.timeline.begin("the calm after "+d.current, nothingFails)

	d.unmet = nil
	for range seedsPerKEK {
		seed, err := harness.NewSeed(d.ctx, d.peerClient)
		d.check()
		harness.Must(d.t, err)
		d.unmet = append(d.unmet, seed)
	}
}

// awaitVersions waits until both nodes write under the current versions.
func (d *director) awaitVersions() {
	for _, client := range []kms.Service{d.nodeClient, d.peerClient} {
		d.await("writes under "+d.version, func() error {
			if _, err := harness.HealthyKeyID(d.ctx, client); err != nil {
				return err
			}
			seed, err := harness.NewSeed(d.ctx, client)
			if err != nil {
				return err
			}
			if client == d.nodeClient {
				d.pool.add(seed, true)
			}
			envelope := &kmstypes.EncryptedObject{Annotations: seed.Annotations}
			return harness.Hierarchy(d.version, d.replicaVersion)(harness.Stored{Envelope: envelope})
		})
	}
}

func (d *director) awaitRefusal() {
	d.await("Status to fail", func() error {
		if _, err := d.nodeClient.Status(d.ctx); err == nil {
			return errors.New("it succeeds")
		}
		return nil
	})
}

// awaitUnreadable waits until the node has erased every KEK that a version wraps.
func (d *director) awaitUnreadable(version string) {
	for _, seed := range d.pool.oneOfEach() {
		if !wraps(version+"\x00", request{seed: seed}) {
			continue
		}
		d.await("Decrypts under "+version+" to fail", func() error {
			err := seed.Verify(d.ctx, d.nodeClient)
			if err != nil && strings.Contains(err.Error(), version) {
				return nil
			}
			return cmp.Or(err, errors.New("one succeeds"))
		})
	}
}

// formerVersion is a version that the node has written under, other than the current one.
func (d *director) formerVersion() string {
	return d.formerVersions[d.random.IntN(len(d.formerVersions))]
}

func (d *director) await(what string, check func() error) {
	d.t.Helper()
	d.node.Await(fmt.Sprintf("%s (episode %q)", what, d.current), func() error {
		d.watch()
		err := check()
		if errors.Is(err, harness.ErrWrongPlaintext) {
			d.t.Fatal(err)
		}
		return err
	})
}

// linger lets an episode last. By default some outlast the plugin's own time limits, and some do not.
func (d *director) linger() {
	d.pause(*longest - time.Duration(d.random.Float64()*0.75*float64(*longest)))
}

func (d *director) pause(length time.Duration) {
	for end := time.Now().Add(length); time.Now().Before(end); time.Sleep(20 * time.Millisecond) {
		d.watch()
	}
}

func (d *director) watch() {
	d.check()
	if d.gauge != nil {
		d.gauge.sampleIfDue()
	}
}

func (d *director) summarize() {
	fmt.Printf("%d episodes, of %d of the %d kinds, each with a rotation.\n", d.played, min(d.played, len(d.episodes)), len(d.episodes))
}

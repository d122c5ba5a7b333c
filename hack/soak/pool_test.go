package soak

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"kube-cloudkms/hack/e2e/harness"
)

const (
	// Fewer than the plugin caches, so that none of them should ever be evicted.
	mostKEKs     = 1024
	seedsPerKEK  = 32
	recentWindow = 4
)

// pool is a bounded sample of the seeds of the whole run.
type pool struct {
	mutex sync.Mutex
	keks  []*kek
	index map[string]*kek
	met   atomic.Int64
}

type kek struct {
	seeds []*harness.Seed
	// cached says that the node has used this KEK, and so must hold it through an outage.
	cached atomic.Bool
}

func (p *pool) add(seed *harness.Seed, cached bool) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	under := p.index[seed.KEK()]
	if under == nil {
		if p.index == nil {
			p.index = map[string]*kek{}
		}
		if len(p.keks) == mostKEKs {
			at := rand.IntN(mostKEKs - recentWindow)
			delete(p.index, p.keks[at].seeds[0].KEK())
			p.keks = append(p.keks[:at], p.keks[at+1:]...)
		}
		under = &kek{}
		under.cached.Store(cached)
		p.keks, p.index[seed.KEK()] = append(p.keks, under), under
		p.met.Add(1)
	}
	if len(under.seeds) < seedsPerKEK {
		under.seeds = append(under.seeds, seed)
	} else {
		under.seeds[rand.IntN(seedsPerKEK)] = seed
	}
}

// pick chooses among the newest KEKs half the time. The pool must hold a cached one.
func (p *pool) pick(random *rand.Rand, evenUncached bool) (*harness.Seed, *kek) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	for {
		among := p.keks
		if random.IntN(2) == 0 {
			among = among[max(0, len(among)-recentWindow):]
		}
		if under := among[random.IntN(len(among))]; evenUncached || under.cached.Load() {
			return under.seeds[random.IntN(len(under.seeds))], under
		}
	}
}

// oneOfEach returns a seed under each KEK.
func (p *pool) oneOfEach() map[*kek]*harness.Seed {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	seeds := map[*kek]*harness.Seed{}
	for _, under := range p.keks {
		seeds[under] = under.seeds[0]
	}
	return seeds
}

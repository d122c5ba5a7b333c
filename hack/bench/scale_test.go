package bench

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"kube-cloudkms/hack/e2e/harness"
)

const (
	seedsPerKEK = 10
	// Each rotation gives a new KEK on every one of these nodes.
	writers = 10
	// A call's time counts as flat within this ratio.
	flat = 1.1
)

// reader is a node that reads seeds which others wrote.
type reader struct {
	seeds                        []*harness.Seed
	firstTime, restartTime       time.Duration
	firstUnwraps, restartUnwraps float64
	firstPeakMiB, restartPeakMiB float64
	times                        samples
}

func TestScale(t *testing.T) {
	cloud := harness.StartCloud(t)
	spread := seedsUnderKEKs(t, cloud, *keks)
	writer := hierarchy(t, cloud)
	together := writer.newSeeds(len(spread))
	writer.stop()

	setDelay(cloud, remoteDelay)
	// With no probe after the first, every Decrypt that Cloud KMS sees is an unwrap.
	one := ours(t, cloud, "1 KEK", "--probe-interval", "1h")
	many := ours(t, cloud, fmt.Sprintf("%d KEKs", *keks), "--probe-interval", "1h")
	all := []*contender{one, many}
	readers := map[*contender]*reader{one: {seeds: together}, many: {seeds: spread}}
	for _, c := range all {
		r := readers[c]
		_, r.firstUnwraps = remoteCalls(cloud, func() { r.firstTime = timed(func() { c.verify(r.seeds) }) })
	}
	for c := range interleaved(4**rounds, all) {
		r := readers[c]
		c.alone(&r.times, func(i int) error { return r.seeds[i%len(r.seeds)].Verify(t.Context(), c.client) })
	}
	results := table{{
		"seeds under", "first reading, ms", "its unwraps", "cached Decrypt: median, µs", "99th percentile, µs",
		"peak memory, MiB", "restart and reading, ms", "its remote Decrypts", "its peak memory, MiB",
	}}
	for _, c := range all {
		r := readers[c]
		r.firstPeakMiB = harness.UsageOf(t, c.pid).PeakMiB
		c.stop()
		_, r.restartUnwraps = remoteCalls(cloud, func() { r.restartTime = timed(func() { c.start().verify(r.seeds) }) })
		r.restartPeakMiB = harness.UsageOf(t, c.pid).PeakMiB
		results.add(c.name, figure(millis(r.firstTime)), figure(r.firstUnwraps), figure(r.times.median()),
			figure(r.times.quantile(0.99)), figure(r.firstPeakMiB), figure(millis(r.restartTime)),
			figure(r.restartUnwraps), figure(r.restartPeakMiB))
	}

	heading("%d seeds under %d KEKs, with Cloud KMS %d ms away", len(spread), *keks, remoteDelay.Milliseconds())
	paragraph("Other nodes wrote the seeds, %d KEKs to a key version. %d callers read them in random order, and one "+
		"caller then times cached Decrypts. The periodic probe is off, so that its calls are not counted.", writers, callers)
	results.print()
	few, lots, verdicts := readers[one], readers[many], newTargets()
	verdicts.atMost("cached Decrypt, median: "+many.name+" / "+one.name, lots.times.median()/few.times.median(), flat)
	verdicts.atMost("unwraps for each KEK, first reading", lots.firstUnwraps/float64(*keks), 1)
	verdicts.atMost("unwraps for each further KEK, restart", (lots.restartUnwraps-few.restartUnwraps)/float64(*keks-1), 1)
	verdicts.under("peak memory, MiB", max(lots.firstPeakMiB, lots.restartPeakMiB), 32)
	verdicts.print()
}

// seedsUnderKEKs returns seeds under exactly count KEKs, in random order.
func seedsUnderKEKs(t *testing.T, cloud *harness.Cloud, count int) (seeds []*harness.Seed) {
	distinct := map[string]bool{}
	// A node re-checks each version that it has met, which is slow at this probe interval, so none lives long.
	const rotationsInALife = 10
	for len(distinct) < count {
		var nodes []*contender
		for range min(writers, count-len(distinct)) {
			nodes = append(nodes, ours(t, cloud, "a writer", "--probe-interval", "50ms"))
		}
		for life := 0; life < rotationsInALife && len(distinct) < count; life++ {
			cloud.Rotate(harness.Key)
			for _, node := range nodes[:min(len(nodes), count-len(distinct))] {
				node.Await("a new key_id", func() error {
					keyID, err := harness.HealthyKeyID(t.Context(), node.client)
					if err == nil && keyID == node.keyID {
						return fmt.Errorf("it is still %q", keyID)
					}
					node.keyID = keyID
					return err
				})
				for _, seed := range node.newSeeds(seedsPerKEK) {
					seeds, distinct[seed.KEK()] = append(seeds, seed), true
				}
			}
		}
		for _, node := range nodes {
			node.stop()
		}
	}
	if len(distinct) != count || len(seeds) != count*seedsPerKEK {
		t.Fatalf("made %d seeds under %d KEKs, and wanted %d KEKs", len(seeds), len(distinct), count)
	}
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(seeds), func(i, j int) { seeds[i], seeds[j] = seeds[j], seeds[i] })
	return seeds
}

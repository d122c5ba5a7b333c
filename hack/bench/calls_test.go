package bench

import (
	"fmt"
	"math"
	"testing"
	"time"

	"kube-cloudkms/hack/e2e/harness"
)

// The turn with many callers is longer, so that its CPU time is many ticks.
const crowdTurns = 4

var methods = [...]string{"Status", "Encrypt", "Decrypt"}

// callFigures are one contender's measurements, over all its turns.
type callFigures struct {
	times    [len(methods)]samples
	rates    samples
	decrypts int
	cpu      time.Duration
	peak     samples
}

func TestQuick(t *testing.T) {
	us := hierarchy(t, harness.StartCloud(t))
	floor := noop(t, us)
	figures := measureCalls(0, append([]*contender{us, floor}, given(t)...))
	againstNoop(figures[us], figures[floor]).print()
}

func TestCalls(t *testing.T) {
	for _, delay := range []time.Duration{0, remoteDelay} {
		t.Run(delay.String(), func(t *testing.T) {
			cloud := harness.StartCloud(t)
			setDelay(cloud, delay)
			us, plain, rival := hierarchy(t, cloud), direct(t, cloud), google(t, cloud)
			floor := noop(t, us)
			figures := measureCalls(delay, append(present(us, floor, plain, rival), given(t)...))
			if rival != nil {
				requireInterchangeable(plain, rival)
			}

			verdicts := againstNoop(figures[us], figures[floor])
			if delay == 0 {
				const pair = ": direct mode / Google's"
				theirs := figures[rival]
				if rival == nil {
					theirs = &callFigures{}
				}
				compareTimes(verdicts, pair, figures[plain], theirs)
				verdicts.atMost("CPU for one Decrypt"+pair, figures[plain].cpuPerDecrypt()/theirs.cpuPerDecrypt(), 1)
			}
			verdicts.print()
		})
	}
}

// requireInterchangeable fails unless both report one key_id, and each reads what the other writes.
func requireInterchangeable(a, b *contender) {
	if a.keyID != b.keyID {
		a.t.Fatalf("%s reports key_id %q, and %s %q", a.name, a.keyID, b.name, b.keyID)
	}
	a.verify(b.newSeeds(callers))
	b.verify(a.newSeeds(callers))
}

func measureCalls(delay time.Duration, all []*contender) map[*contender]*callFigures {
	figures := map[*contender]*callFigures{}
	for _, c := range all {
		c.verify(c.newSeeds(20 * callers)) // Warms up connections and allocators.
		// Google's plugin leaves the version out of its first key_id.
		keyID, err := harness.HealthyKeyID(c.t.Context(), c.client)
		c.must(err)
		c.keyID, figures[c] = keyID, &callFigures{}
	}
	stolen := stolenDuring(func() {
		for c := range interleaved(*rounds, all) {
			figures[c].takeTurn(c)
		}
	})

	results := table{{"measure"}}
	for _, c := range all {
		results[0] = append(results[0], c.name)
	}
	row := func(what string, value func(*callFigures) float64) {
		cells := []string{what}
		for _, c := range all {
			cells = append(cells, figure(value(figures[c])))
		}
		results.add(cells...)
	}
	for i, method := range methods {
		row(method+", median, µs", func(f *callFigures) float64 { return f.times[i].median() })
		row(method+", 99th percentile, µs", func(f *callFigures) float64 { return f.times[i].quantile(0.99) })
	}
	row("Decrypts a second", func(f *callFigures) float64 { return f.rates.median() })
	row("CPU for one Decrypt, µs", (*callFigures).cpuPerDecrypt)
	row("peak memory, MiB", func(f *callFigures) float64 { return f.peak.most() })
	row("(Decrypts timed singly)", func(f *callFigures) float64 { return float64(len(f.times[2])) })
	row("(ticks of CPU counted)", func(f *callFigures) float64 { return float64(f.cpu / harness.Tick) })

	heading("Calls, with Cloud KMS %d ms away", delay.Milliseconds())
	paragraph("%d interleaved rounds. Times are of one caller, over all rounds. The rate, of the median round, "+
		"and the CPU time are of %d callers on one connection. A host took %.1f%% of this machine's time; "+
		"from a few percent on, the 99th percentiles measure the host.", *rounds, callers, 100*stolen)
	if len(sockets) > 0 {
		paragraph("A plugin named by its socket uses its own KMS, which the delay does not affect.")
	}
	results.print()
	return figures
}

func (f *callFigures) takeTurn(c *contender) {
	ctx := c.t.Context()
	var seeds []*harness.Seed
	sameKey := func(keyID string) error {
		if keyID != c.keyID {
			return fmt.Errorf("key_id changed from %q to %q", c.keyID, keyID)
		}
		return nil
	}
	decrypt := func(i int) error { return seeds[i%len(seeds)].Verify(ctx, c.client) }

	c.alone(&f.times[0], func(int) error {
		keyID, err := harness.HealthyKeyID(ctx, c.client)
		if err != nil {
			return err
		}
		return sameKey(keyID)
	})
	c.alone(&f.times[1], func(int) error {
		seed, err := harness.NewSeed(ctx, c.client)
		if err != nil {
			return err
		}
		seeds = append(seeds, seed)
		return sameKey(seed.KeyID)
	})
	c.alone(&f.times[2], decrypt)

	var before harness.Usage
	if c.pid != 0 {
		before = harness.UsageOf(c.t, c.pid)
	}
	began := time.Now()
	// Going through all the seeds at least once checks the answer of every Encrypt.
	made := c.crowd(func(i int) bool { return i < len(seeds) || time.Since(began) < *turn*crowdTurns }, decrypt)
	f.rates = append(f.rates, float64(made)/time.Since(began).Seconds())
	if c.pid != 0 {
		after := harness.UsageOf(c.t, c.pid)
		f.decrypts += made
		f.cpu += after.CPU - before.CPU
		f.peak = append(f.peak, after.PeakMiB)
	}
}

func (f *callFigures) cpuPerDecrypt() float64 {
	if f.cpu == 0 {
		return math.NaN()
	}
	return micros(f.cpu) / float64(f.decrypts)
}

func againstNoop(us, floor *callFigures) *targets {
	const pair = ": kube-cloudkms / Go no-op"
	verdicts := newTargets()
	compareTimes(verdicts, pair, us, floor)
	verdicts.atLeast("Decrypts a second"+pair, us.rates.median()/floor.rates.median(), 1)
	verdicts.atMost("CPU for one Decrypt"+pair, us.cpuPerDecrypt()/floor.cpuPerDecrypt(), 0.7)
	verdicts.under("peak memory"+pair, us.peak.most()/floor.peak.most(), 1)
	return verdicts
}

func compareTimes(verdicts *targets, pair string, a, b *callFigures) {
	for i, method := range methods {
		verdicts.atMost(method+", median"+pair, a.times[i].median()/b.times[i].median(), 1)
		verdicts.atMost(method+", 99th percentile"+pair, a.times[i].quantile(0.99)/b.times[i].quantile(0.99), 1)
	}
}

package soak

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"kube-cloudkms/hack/e2e/harness"
)

const (
	sampleInterval = time.Second

	slackMiB = 1.0
	// The plugin rightly keeps each KEK that it meets, up to a limit that a soak does not reach.
	kibPerKEK = 4.0
	// Idle connections to Cloud KMS come and go. A leak on reconnecting would be hundreds a minute.
	slackDescriptors = 32
)

// gauge samples the node, and prints a row for each minute.
type gauge struct {
	*soak
	began   time.Time
	samples []sample
	// printed is how many samples the rows so far cover, and reported is the last of them.
	printed  int
	reported sample
}

type sample struct {
	at                          time.Duration
	requests, excused           int64
	mib, descriptors, keksSoFar float64
}

func newGauge(s *soak) *gauge {
	fmt.Println("| minute | requests | allowed failures | KEKs so far | RSS, MiB: median | most | descriptors: median | most |")
	fmt.Println("|---|---|---|---|---|---|---|---|")
	return &gauge{soak: s, began: time.Now()}
}

func (g *gauge) sampleIfDue() {
	at := time.Since(g.began)
	if len(g.samples) > 0 && at < g.samples[len(g.samples)-1].at+sampleInterval {
		return
	}
	g.sample()
	if at.Truncate(time.Minute) > g.reported.at {
		g.printRow()
	}
}

func (g *gauge) finish() {
	g.sample()
	g.printRow()
	fmt.Println()
}

func (g *gauge) sample() {
	g.samples = append(g.samples, sample{
		at:          time.Since(g.began),
		requests:    g.requests.Load(),
		excused:     g.excused.Load(),
		mib:         harness.UsageOf(g.t, g.node.Pid()).ResidentMiB,
		descriptors: float64(harness.Descriptors(g.t, g.node.Pid())),
		keksSoFar:   float64(g.pool.met.Load()),
	})
}

func (g *gauge) printRow() {
	fresh := g.samples[g.printed:]
	last, middle, most := fresh[len(fresh)-1], quantile(fresh, 0.5), quantile(fresh, 1)
	fmt.Printf("| %.1f | %d | %d | %.0f | %.1f | %.1f | %.0f | %.0f |\n", last.at.Minutes(),
		last.requests-g.reported.requests, last.excused-g.reported.excused, last.keksSoFar,
		middle.mib, most.mib, middle.descriptors, most.descriptors)
	g.printed, g.reported = len(g.samples), last
}

func (g *gauge) requireFlat() {
	account, flat := flatness(g.samples)
	fmt.Println(account)
	if !flat {
		g.t.Fatal("memory or descriptors are not flat")
	}
}

// flatness takes the first quarter as warm-up, and compares the medians of the second and the last.
func flatness(samples []sample) (account string, flat bool) {
	quarter := max(1, len(samples)/4)
	early, late := quantile(samples[quarter:2*quarter], 0.5), quantile(samples[len(samples)-quarter:], 0.5)
	keks := late.keksSoFar - early.keksSoFar
	allowed := slackMiB + keks*kibPerKEK/1024
	account = fmt.Sprintf("From the median of the second quarter to that of the last: RSS %+.2f MiB (allowed: %.2f, "+
		"which is %.0f MiB and %.0f KiB for each of %.0f new KEKs), descriptors %+.0f (allowed: %d).",
		late.mib-early.mib, allowed, slackMiB, kibPerKEK, keks, late.descriptors-early.descriptors, slackDescriptors)
	return account, late.mib-early.mib <= allowed && late.descriptors-early.descriptors <= slackDescriptors
}

// quantile takes each gauge on its own.
func quantile(samples []sample, q float64) sample {
	of := func(value func(sample) float64) float64 {
		var values []float64
		for _, s := range samples {
			values = append(values, value(s))
		}
		slices.Sort(values)
		return values[int(q*float64(len(values)-1))]
	}
	return sample{
		mib:         of(func(s sample) float64 { return s.mib }),
		descriptors: of(func(s sample) float64 { return s.descriptors }),
		keksSoFar:   of(func(s sample) float64 { return s.keksSoFar }),
	}
}

func TestTheRulesCatchALeakButNotAWarmUp(t *testing.T) {
	for name, c := range map[string]struct {
		at   func(second float64) sample
		flat bool
	}{
		"warm-up":         {func(s float64) sample { return sample{mib: min(s, 100)} }, true},
		"memory leak":     {func(s float64) sample { return sample{mib: s / 200} }, false},
		"descriptor leak": {func(s float64) sample { return sample{descriptors: s / 5} }, false},
	} {
		var samples []sample
		for second := range 600 {
			samples = append(samples, c.at(float64(second)))
		}
		if account, flat := flatness(samples); flat != c.flat {
			t.Errorf("%s: %s", name, account)
		}
	}
}

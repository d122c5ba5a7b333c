package bench

import (
	"os"
	"testing"

	"kube-cloudkms/hack/e2e/harness"
)

const startupSeeds = 1000

func TestStartup(t *testing.T) {
	// The probes of a plugin that waits for its turn would be counted, so only one runs at a time.
	cloud := harness.StartCloud(t)
	restarted := ours(t, cloud, "kube-cloudkms, restarted")
	blank := ours(t, cloud, "kube-cloudkms, blank node")
	rival := google(t, cloud)
	all := present(restarted, blank, noop(t, restarted), direct(t, cloud), rival)
	seeds := map[*contender][]*harness.Seed{}
	for _, c := range all {
		seeds[c] = c.newSeeds(startupSeeds)
		c.stop()
	}

	setDelay(cloud, remoteDelay)
	times, calls := map[*contender]samples{}, map[*contender]samples{}
	for c := range interleaved(*rounds, all) {
		if c == blank {
			c.must(os.RemoveAll(c.StateDir))
		}
		made, _ := remoteCalls(cloud, func() {
			times[c] = append(times[c], millis(timed(func() { c.start().verify(seeds[c]) })))
		})
		calls[c] = append(calls[c], made)
		c.stop()
	}

	heading("From process start to %d seeds decrypted, with Cloud KMS %d ms away", startupSeeds, remoteDelay.Milliseconds())
	paragraph("One Status, then %d callers. A restarted node has its state directory. A blank one has none, so it "+
		"also makes a KEK of its own. Median and range of %d interleaved rounds.", callers, *rounds)
	results, verdicts := table{{"plugin", "time, ms", "remote calls, at most"}}, newTargets()
	for _, c := range all {
		results.add(c.name, times[c].spread(), figure(calls[c].most()))
	}
	for _, c := range []*contender{restarted, blank} {
		verdicts.atMost("remote calls: "+c.name, calls[c].most(), 3)
		verdicts.atLeast("time: Google's / "+c.name, times[rival].median()/times[c].median(), 10)
	}
	results.print()
	verdicts.print()
}

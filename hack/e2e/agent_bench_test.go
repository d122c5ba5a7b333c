package e2e

// This runs only when asked for, by `hack/bench/run.sh agent`.

import (
	"context"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"kube-cloudkms/hack/e2e/harness"
)

// BenchmarkAgent follows rotations on two API servers, with the plugins and the agents at their defaults.
func BenchmarkAgent(b *testing.B) {
	a := startAgentNodes(b, []string{"secrets"}, "--probe-interval", "")
	first := a.nodes[0]
	a.apply("--reencrypt")
	a.startAgents()
	a.awaitFinished(firstVersion, harness.Hierarchy(firstVersion))
	first.createManySecrets(b, *benchObjects)

	b.Run("agent", a.measureRotation)
	idle := func(b *testing.B) {
		for b.Loop() {
			writes, calls := a.measureIdle(b)
			b.ReportMetric(float64(writes)/float64(len(a.nodes)), "etcd-writes/node/min")
			b.ReportMetric(float64(calls)/float64(len(a.nodes)), "KMS-calls/node/min")
		}
	}
	a.awaitRounds(2)
	b.Run("idle", idle)
	for _, n := range a.nodes {
		n.agent.Stop()
	}
	b.Run("idle-without-agents", idle)
	b.Run("kubectl", func(b *testing.B) {
		for b.Loop() {
			version := a.cloud.Rotate(harness.Key)
			for _, n := range a.nodes {
				n.api.AwaitWrites(harness.Hierarchy(version))
			}
			started := time.Now()
			b.ReportMetric(runMeasured(b, kubectlPipe(b, first.api)...), "peak-MiB")
			b.ReportMetric(time.Since(started).Seconds(), "pipe-s")
		}
	})

}

// BenchmarkAgentMemory has ten times as many Secrets. It is not timed, so the rate has no limit.
func BenchmarkAgentMemory(b *testing.B) {
	a := startAgentNodes(b, []string{"secrets"})
	a.apply("--reencrypt")
	a.startAgents("--qps=1000000")
	a.awaitFinished(firstVersion, harness.Hierarchy(firstVersion))
	a.nodes[0].createManySecrets(b, 10**benchObjects)
	a.measureRotation(b)
}

func (a *agents) measureRotation(b *testing.B) {
	for b.Loop() {
		version := a.cloud.Rotate(harness.Key)
		a.startStatus("--require-current", version, "--timeout=40m").exits(0)
		b.StopTimer()
		a.cluster.RequireStored(harness.Hierarchy(version))
		peak := func(n *agentNode) float64 { return harness.UsageOf(b, n.agent.Pid()).PeakMiB }
		b.ReportMetric(max(peak(a.nodes[0]), peak(a.nodes[1])), "peak-MiB")
		b.StartTimer()
	}
}

// measureIdle counts for a minute the agents' writes to etcd, and all calls to Cloud KMS. Those
// include the plugins' probes, of two calls every 30 seconds.
func (a *agents) measureIdle(b *testing.B) (writes, calls int) {
	ctx, cancel := context.WithTimeout(b.Context(), time.Minute)
	defer cancel()
	a.cloud.Do("reset-calls", nil)
	for response := range a.cluster.Etcd.Watch(ctx, "/registry/", clientv3.WithPrefix()) {
		for _, event := range response.Events {
			if strings.Contains(string(event.Kv.Key), "/"+agentNamespace+"/") {
				writes++
			}
		}
	}
	return writes, a.cloud.Calls("encrypt") + a.cloud.Calls("decrypt")
}

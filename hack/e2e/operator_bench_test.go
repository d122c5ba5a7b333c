package e2e

// These run only when asked for, by `hack/bench/run.sh operator`.

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"kube-cloudkms/hack/e2e/harness"
)

var benchObjects = flag.Int("objects", 10_000, "Secrets in the benchmarks of reencrypt, audit and the agent; the last two also take ten times as many")

// BenchmarkReencrypt times both ways of rewriting one cluster's Secrets, each after a rotation of its own.
func BenchmarkReencrypt(b *testing.B) {
	n := startBenchNode(b)
	n.createManySecrets(b, *benchObjects)
	for _, contender := range []struct {
		name     string
		commands func(version string) []*exec.Cmd
	}{
		{"kubectl", func(string) []*exec.Cmd { return kubectlPipe(b, n.api) }},
		{"reencrypt", func(string) []*exec.Cmd {
			return []*exec.Cmd{commandAsAdmin(b, n.api, harness.PluginBinary(b), "reencrypt")}
		}},
		{"reencrypt-with-proof", func(version string) []*exec.Cmd {
			return []*exec.Cmd{commandAsAdmin(b, n.api, harness.PluginBinary(b), "reencrypt", "--endpoints", n.cluster.EtcdURL, "--require-current", version)}
		}},
	} {
		b.Run(contender.name, func(b *testing.B) {
			for b.Loop() {
				b.StopTimer()
				version := n.cloud.Rotate(harness.Key)
				n.api.AwaitWrites(harness.Hierarchy(version))
				b.StartTimer()
				peak := runMeasured(b, contender.commands(version)...)
				b.StopTimer()
				n.cluster.RequireStored(harness.Hierarchy(version))
				b.ReportMetric(peak, "peak-MiB")
				b.StartTimer()
			}
		})
	}
}

// BenchmarkAudit fills etcd with copies of a real stored Secret, which audit cannot tell from as many real ones.
func BenchmarkAudit(b *testing.B) {
	n := startBenchNode(b)
	n.api.CreateSecrets(1)
	n.api.Kill()
	value, stored := string(n.cluster.StoredSecrets()[0].Value), 1
	for _, size := range []int{*benchObjects, 10 * *benchObjects} {
		for stored < size {
			var batch []clientv3.Op
			for ; stored < size && len(batch) < 128; stored++ {
				batch = append(batch, clientv3.OpPut(fmt.Sprintf("/registry/secrets/default/copy-%026d", stored), value))
			}
			_, err := n.cluster.Etcd.Txn(b.Context()).Then(batch...).Commit()
			harness.Must(b, err)
		}
		for _, source := range [][2]string{{"snapshot", saveSnapshot(b, n.cluster.EtcdURL)}, {"endpoints", n.cluster.EtcdURL}} {
			b.Run(fmt.Sprintf("%s-%d", source[0], size), func(b *testing.B) {
				for b.Loop() {
					cmd := exec.Command(harness.PluginBinary(b), "audit", "--"+source[0], source[1], "--require-current", firstVersion)
					cmd.Env = []string{}
					b.ReportMetric(runMeasured(b, cmd), "peak-MiB")
				}
			})
		}
	}
}

func commandAsAdmin(b *testing.B, api *harness.APIServer, path string, args ...string) *exec.Cmd {
	cmd := exec.Command(path, args...)
	cmd.Env = []string{"KUBECONFIG=" + api.Kubeconfig, "HOME=" + harness.TempDir(b)}
	return cmd
}

// kubectlPipe is the way to rewrite Secrets that Kubernetes documents.
func kubectlPipe(b *testing.B, api *harness.APIServer) []*exec.Cmd {
	get := commandAsAdmin(b, api, harness.Tool(b, "kubectl"), "get", "secrets", "-A", "-o", "json")
	replace := commandAsAdmin(b, api, harness.Tool(b, "kubectl"), "replace", "-f", "-")
	pipe, err := get.StdoutPipe()
	harness.Must(b, err)
	replace.Stdin = pipe
	return []*exec.Cmd{get, replace}
}

func startBenchNode(b *testing.B) node {
	n := node{cloud: harness.StartCloud(b), cluster: harness.StartCluster(b)}
	n.plugin = n.cloud.StartPlugin()
	n.api = n.cluster.StartAPIServer(n.plugin.V2())
	return n
}

// runMeasured runs commands together, and returns the sum of their peak resident sizes in MiB.
// It samples the kernel's high-water mark, because a child's rusage includes this process's memory.
func runMeasured(b *testing.B, commands ...*exec.Cmd) float64 {
	peaks := make([]atomic.Int64, len(commands))
	for i, cmd := range commands {
		cmd.Stderr = new(strings.Builder)
		harness.Must(b, cmd.Start())
		go func() {
			for ; ; time.Sleep(2 * time.Millisecond) {
				status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid))
				_, line, alive := strings.Cut(string(status), "VmHWM:")
				var kib int64
				if _, err := fmt.Sscan(line, &kib); !alive || err != nil {
					return
				}
				peaks[i].Store(kib)
			}
		}()
	}
	total := 0.0
	for i, cmd := range commands {
		if err := cmd.Wait(); err != nil {
			b.Fatalf("%s: %v\n%s", cmd, err, cmd.Stderr)
		}
		total += float64(peaks[i].Load()) / 1024
	}
	return total
}

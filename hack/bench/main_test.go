// Package bench measures the plugin against others, through Kubernetes' own KMS v2 client. Each part
// is a test, because the harness wants one; it fails on a wrong answer, never on a figure. Run it
// with hack/bench/run.sh.
package bench

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"kube-cloudkms/hack/e2e/harness"
)

const (
	callers = 16
	// remoteDelay stands for the way to Cloud KMS and back.
	remoteDelay = 20 * time.Millisecond
)

var (
	noopBinary   = flag.String("noop", "", "the do-nothing plugin")
	googleBinary = flag.String("google-plugin", "", "a binary of Google's plugin")
	rounds       = flag.Int("rounds", 7, "turns that each contender takes")
	turn         = flag.Duration("turn", 250*time.Millisecond, "length of one measurement with one caller")
	keks         = flag.Int("keks", 1000, "KEKs in the scale part")
	objects      = flag.Int("objects", 1000, "Secrets in the list part")
	sockets      []string
)

func TestMain(m *testing.M) {
	flag.Func("socket", "the socket of another running plugin", func(socket string) error {
		sockets = append(sockets, strings.TrimPrefix(strings.Replace(socket, "unix:///@", "@", 1), "unix://"))
		return nil
	})
	flag.Parse()
	if *rounds < 1 || *turn <= 0 || *keks < 2 || *objects < 100 {
		fmt.Fprintln(os.Stderr, "--rounds must be at least 1, --turn positive, --keks at least 2 and --objects at least 100")
		os.Exit(2)
	}
	// Standard output is for the tables alone.
	report, os.Stdout = os.Stdout, os.Stderr
	paragraph("%s, %d cores, %.0f GiB; Linux %s; %s. Load average at the start: %s.",
		procValue("/proc/cpuinfo", "model name"), runtime.NumCPU(), memoryGiB(),
		procValue("/proc/sys/kernel/osrelease", ""), runtime.Version(),
		strings.Fields(procValue("/proc/loadavg", ""))[0])
	m.Run()
}

// procValue is the rest of the first line that starts with name.
func procValue(path, name string) string {
	content, _ := os.ReadFile(path)
	for line := range strings.Lines(string(content)) {
		if value, found := strings.CutPrefix(line, name); found {
			return strings.Trim(value, " \t\n:")
		}
	}
	return "unknown " + runtime.GOARCH
}

// stolenDuring is the share of the cores' time that a virtual machine's host took while work ran.
func stolenDuring(work func()) float64 {
	read := func() time.Duration {
		var ticks int64
		if times := strings.Fields(procValue("/proc/stat", "cpu ")); len(times) > 7 {
			_, _ = fmt.Sscan(times[7], &ticks)
		}
		return time.Duration(ticks) * harness.Tick
	}
	before := read()
	took := timed(work)
	return float64(read()-before) / float64(took) / float64(runtime.NumCPU())
}

func memoryGiB() float64 {
	var kib float64
	_, _ = fmt.Sscan(procValue("/proc/meminfo", "MemTotal"), &kib)
	return kib / (1 << 20)
}

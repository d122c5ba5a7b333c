// Package harness runs a control plane on loopback for tests and benchmarks: the emulator, plugins,
// etcd and API servers, each a real process.
//
// Everything belongs to the test that started it. It stops when that test ends, its log is printed
// if the test failed, and methods fail the test unless they return an error.
package harness

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"
)

// Patience is how long a condition may take to come true. Only a failing test waits so long.
const Patience = 3 * time.Minute

// Eventually waits until check returns nil.
func Eventually(t testing.TB, what string, check func() error) {
	t.Helper()
	Within(t, Patience, what, check)
}

// Within is Eventually with a limit of the caller's.
func Within(t testing.TB, limit time.Duration, what string, check func() error) {
	t.Helper()
	deadline := time.Now().Add(limit)
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s: %v", limit, what, err)
		}
		time.Sleep(pause)
	}
}

// Must fails the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// PluginBinary is the path of kube-cloudkms.
func PluginBinary(t testing.TB) string { return FromScript(t, "E2E_PLUGIN") }

// TempDir is like t.TempDir, but short enough to hold a Unix socket whatever the test's name.
func TempDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "e2e")
	Must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// WriteFile writes a private file in a new directory, and returns its path.
func WriteFile(t testing.TB, name string, content []byte) string {
	t.Helper()
	path := filepath.Join(TempDir(t), name)
	Must(t, os.WriteFile(path, content, 0o600))
	return path
}

var portsGiven sync.Map

// FreePort finds a loopback port. It is below the kernel's ephemeral range, so that no outgoing
// connection takes it while its server restarts.
func FreePort(t testing.TB) int {
	t.Helper()
	for range 1000 {
		port := 12000 + rand.IntN(20000)
		if _, given := portsGiven.LoadOrStore(port, true); given {
			continue
		}
		if listener, err := net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", port)); err == nil {
			listener.Close()
			return port
		}
	}
	t.Fatal("found no free port")
	return 0
}

// Tool is the path of kube-apiserver, kubectl, etcd, etcdctl, etcdutl, kine or prometheus.
func Tool(t testing.TB, name string) string { return filepath.Join(FromScript(t, "E2E_TOOLS"), name) }

// FromScript is a variable that the run.sh of the tests' directory sets.
func FromScript(t testing.TB, variable string) string {
	value := os.Getenv(variable)
	if value == "" {
		t.Fatalf("%s is not set: run these tests with the run.sh beside them", variable)
	}
	return value
}

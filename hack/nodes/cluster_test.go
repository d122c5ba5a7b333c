// Package nodes tests a release on real kubeadm nodes, through ssh and as an operator would. Run it with hack/nodes/run.sh.
package nodes

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"kube-cloudkms/hack/e2e/harness"
)

// cluster is what cluster.sh runs, and the Secrets that it must hold.
type cluster struct {
	t     *testing.T
	began time.Time
	nodes []*node
	// patience limits each wait.
	patience time.Duration
	// secrets has the data of each Secret, by its namespace and name.
	secrets map[[2]string]map[string][]byte
}

// bootMachines is bootStockMachines, for API servers that stop at once. As kubeadm makes them, they wait 30 s for their watches.
func bootMachines(t *testing.T, count int, flags ...string) *cluster {
	t.Helper()
	c := bootStockMachines(t, count, flags...)
	c.addToKubeadmConfig(`  - {name: shutdown-send-retry-after, value: "true"}`)
	return c
}

// bootStockMachines boots machines on which kubeadm has not run. They are removed when the test ends, or when its process does.
func bootStockMachines(t *testing.T, count int, flags ...string) *cluster {
	t.Helper()
	c := &cluster{t: t, began: time.Now(), patience: harness.Patience, secrets: map[[2]string]map[string][]byte{}}
	hold := exec.Command("./cluster.sh", append([]string{"hold", "--bare", "--nodes", strconv.Itoa(count), "--release", harness.FromScript(t, "NODES_RELEASE")}, flags...)...)
	// In a group of its own, it outlives an interrupt of the test for long enough to clean up.
	hold.SysProcAttr, hold.Stderr = &syscall.SysProcAttr{Setpgid: true}, os.Stderr
	stdin, err := hold.StdinPipe()
	harness.Must(t, err)
	stdout, err := hold.StdoutPipe()
	harness.Must(t, err)
	harness.Must(t, hold.Start())
	t.Cleanup(func() {
		if t.Failed() {
			c.showLogs()
		}
		stdin.Close()
		harness.Must(t, hold.Wait())
	})
	if line, _ := bufio.NewReader(stdout).ReadString('\n'); !strings.HasPrefix(line, "The cluster is up") {
		t.Fatalf("cluster.sh printed %q", line)
	}
	for number := range count {
		n := &node{cluster: c, number: strconv.Itoa(number + 1)}
		c.nodes = append(c.nodes, n)
		n.takeRelease()
	}
	return c
}

// startCluster starts a cluster without the plugin, which has some Secrets.
func startCluster(t *testing.T, count int, flags ...string) *cluster {
	t.Helper()
	c := bootMachines(t, count, flags...)
	c.runKubeadm()
	return c
}

func (c *cluster) runKubeadm() {
	c.t.Helper()
	c.control("init")
	for _, n := range c.nodes[1:] {
		c.control("join", n.number)
	}
	c.nodes[0].createFirstSecrets()
	c.exchange()
}

func (c *cluster) logf(format string, args ...any) {
	c.t.Helper()
	c.t.Logf("[%v] %s", time.Since(c.began).Round(time.Second), fmt.Sprintf(format, args...))
}

// control runs a command of cluster.sh.
func (c *cluster) control(args ...string) string {
	c.t.Helper()
	c.logf("cluster.sh %s", strings.Join(args, " "))
	output, err := exec.Command("./cluster.sh", args...).CombinedOutput()
	if err != nil {
		c.t.Fatalf("%v: %s", err, output)
	}
	return string(output)
}

// scenario runs a subtest on this cluster, and then compares every Secret. If it is cut short, so is the whole test.
func (c *cluster) scenario(name string, body func()) {
	parent := c.t
	parent.Run(name, func(t *testing.T) {
		c.t = t
		body()
		c.exchange()
		c.t = parent
	})
	if c.t != parent {
		c.t = parent
		parent.FailNow()
	}
}

// onEachNode takes a step on one node after the other, with an exchange after each.
func (c *cluster) onEachNode(step func(*node)) {
	c.t.Helper()
	for _, n := range c.nodes {
		step(n)
		c.exchange()
	}
}

// clientErrors says how many tries of the client have failed so far, and logs them.
func (c *cluster) clientErrors() (errors int) {
	c.t.Helper()
	report, tries := strings.TrimSpace(c.control("client")), 0
	c.logf("%s", report)
	_, err := fmt.Sscanf(report[strings.LastIndex(report, "\n")+1:], "%d errors in %d tries", &errors, &tries)
	if err != nil || tries == errors {
		c.t.Fatalf("the client has never succeeded: %v", err)
	}
	return errors
}

// withoutClientErrors requires that the client meets no error while `steps` runs.
func (c *cluster) withoutClientErrors(steps func()) {
	c.t.Helper()
	before := c.clientErrors()
	if steps(); c.clientErrors() > before {
		c.t.Error("the client of the load balancer met errors")
	}
}

// emulator runs a command of the emulator, and returns its result if that is a name.
func (c *cluster) emulator(command, fields string) string {
	c.t.Helper()
	return strings.Trim(c.nodes[0].sh("curl -sS --fail-with-body 10.77.0.1:8085/emulator/"+command+" --data "+quote(fields)), "\"\n")
}

// emulatorOn runs a command of the emulator that takes only a name.
func (c *cluster) emulatorOn(command, name string) string {
	c.t.Helper()
	return c.emulator(command, fmt.Sprintf(`{"name": %q}`, name))
}

func (c *cluster) showLogs() {
	for _, n := range c.nodes {
		output, _ := n.try(`set +e; crictl ps -a; journalctl --no-pager --lines 15; tail -n 8 /var/log/pods/*kube-{api,cloudkms}*/*/*.log | cut -c1-400`)
		c.t.Logf("cp-%s at the end:\n%s", n.number, output)
	}
}

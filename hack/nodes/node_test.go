package nodes

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path"
	"strings"
	"time"

	"kube-cloudkms/hack/e2e/harness"
)

const (
	manifests    = "/etc/kubernetes/manifests/"
	podFile      = manifests + "kube-apiserver.yaml"
	pluginFile   = manifests + "kube-cloudkms.yaml"
	configFile   = "/etc/kubernetes/encryption/config.yaml"
	unitFile     = "/etc/systemd/system/kube-cloudkms.service"
	socketDir    = "/var/run/kmsplugin"
	backups      = "/etc/kubernetes/kube-cloudkms/backups"
	image        = "registry.invalid/kube-cloudkms:0.1.0"
	archive      = "kube-cloudkms-0.1.0-image.tar"
	firstVersion = harness.Key + "/cryptoKeyVersions/1"
	otherKey     = harness.Key + "-2"
	// localKubectl asks the node's own API server, and not the load balancer.
	localKubectl = "kubectl --server https://127.0.0.1:6443 --tls-server-name kubernetes"
)

// node is a control-plane node.
type node struct {
	*cluster
	number string
	// setUp starts each script.
	setUp string
}

func quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

// ssh runs a script as root, in a shell that has KEY but nothing of kubectl's or etcdctl's. It returns both streams as one.
func (n *node) ssh(script string, stdin []byte) (output string, code int) {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 15*time.Minute)
	defer cancel()
	script = fmt.Sprintf("exec 2>&1; set -eo pipefail; KEY=%s\n%s\n%s", harness.Key, n.setUp, script)
	command := exec.CommandContext(ctx, "./cluster.sh", "ssh", n.number, script)
	command.Stdin, command.WaitDelay = bytes.NewReader(stdin), time.Second
	printed, err := command.CombinedOutput()
	if _, exited := errors.AsType[*exec.ExitError](err); !exited {
		harness.Must(n.t, err)
	}
	return string(printed), command.ProcessState.ExitCode()
}

// try runs a script, and returns an error that quotes its output unless it succeeds.
func (n *node) try(script string, stdin ...byte) (string, error) {
	n.t.Helper()
	output, code := n.ssh(script, stdin)
	if code != 0 {
		return output, fmt.Errorf("on cp-%s, this exited with %d:\n%s\n%s", n.number, code, script, output)
	}
	return output, nil
}

// sh runs a script that must succeed.
func (n *node) sh(script string, stdin ...byte) string {
	n.t.Helper()
	output, err := n.try(script, stdin...)
	harness.Must(n.t, err)
	return output
}

// eventually repeats a script until it succeeds.
func (n *node) eventually(what, script string) {
	n.t.Helper()
	harness.Within(n.t, n.patience, what, func() error {
		_, err := n.try(script)
		if err != nil {
			// Each try costs the nodes some processor time.
			time.Sleep(time.Second)
		}
		return err
	})
}

// asAdmin gives a script the manual's variables for kubectl and etcdctl.
func (n *node) asAdmin(script string) string {
	return harness.Scripts(n.t, "docs/reencryption.md", "Rotate the Cloud KMS key")[0] + "KEY=" + harness.Key + "\n" + script
}

func (n *node) kubectl(args string) string {
	n.t.Helper()
	return n.sh(n.asAdmin(localKubectl + " " + args))
}

func (n *node) read(file string) string {
	n.t.Helper()
	return n.sh("cat " + quote(file))
}

// write replaces a file in one step, so that the kubelet never reads a part of it.
func (n *node) write(file, text string) {
	n.t.Helper()
	script := fmt.Sprintf("mkdir -p %[1]s; umask 077; cat >%[1]s/.new; mv %[1]s/.new %s", quote(path.Dir(file)), quote(file))
	n.sh(script, []byte(text)...)
}

// exits runs a line that an operator types, logs it, and requires its exit code and these texts.
func (n *node) exits(code int, line string, texts ...string) string {
	n.t.Helper()
	output, found := n.ssh(line, nil)
	n.logf("cp-%s$ %s\n%s", n.number, strings.TrimSpace(strings.TrimPrefix(line, n.asAdmin(""))), output)
	if found != code {
		n.t.Fatalf("it exited with %d, and not with %d", found, code)
	}
	n.requireIn(output, texts...)
	return output
}

// leavesAlone is exits, for a command that must change no file and restart nothing.
func (n *node) leavesAlone(code int, line string, texts ...string) string {
	n.t.Helper()
	const state = listFiles + ` stat --format '%n %i %y'; pgrep -f '^\S*(kube-apiserver |kube-cloudkms serve|k8s-cloud-kms-plugin)' || true`
	before := n.sh(state)
	output := n.exits(code, line, texts...)
	n.requireSame("the files and processes", n.sh(state), before)
	return output
}

// twice runs a command that must succeed, and then again, when it must change nothing.
func (n *node) twice(line string, texts ...string) string {
	n.t.Helper()
	output := n.exits(0, line, texts...)
	n.leavesAlone(0, line)
	return output
}

// listFiles gives the node's settings to the command that follows it. The backups are meant to stay, so it leaves them out.
const listFiles = `find /etc/{kubernetes,rancher,systemd/system} -name backups -prune -o ! -type d -print0 2>/dev/null | sort -z >/run/files || true
</run/files xargs -0`

// files has a checksum of each of the node's settings.
func (n *node) files() string {
	n.t.Helper()
	return n.sh(listFiles + " sha256sum")
}

// takeRelease installs the binary of the release that is in /root.
func (n *node) takeRelease() {
	n.t.Helper()
	n.sh(harness.Scripts(n.t, "docs/release.md", "Put it on a node")[0])
}

func (n *node) importImage() {
	n.t.Helper()
	n.sh(harness.Scripts(n.t, "docs/release.md", "Put it on a node")[1])
}

// processOf is a script that prints the id of the process that runs this command of kube-cloudkms.
func processOf(command string) string { return `pgrep -f '^\S*kube-cloudkms ` + command + `'` }

var pluginProcess = processOf("serve")

// requirePluginIn checks that one plugin runs, in a control group with this name.
func (n *node) requirePluginIn(group string) {
	n.t.Helper()
	n.eventually("a plugin in "+group, `grep -F `+group+` "/proc/$(`+pluginProcess+`)/cgroup"`)
}

func (n *node) requireNoPlugin() {
	n.t.Helper()
	n.eventually("the plugin to stop", "! "+pluginProcess)
}

// requireUninstalled checks that the node and the cluster keep nothing of what `install` gave them.
func (n *node) requireUninstalled() {
	n.t.Helper()
	n.requireNoPlugin()
	n.requireNotIn(n.files(), configFile, pluginFile, unitFile)
	n.requireNotIn(n.sh("pgrep -ax kube-apiserver")+n.kubeadmConfig(), "encryption-provider-config", socketDir)
	n.requireNotIn(n.kubectl("get configmaps -n kube-system"), "kube-cloudkms")
}

func (n *node) requirePrivate(files ...string) {
	n.t.Helper()
	for _, file := range files {
		n.requireSame("the permissions of "+file, n.sh("stat --format %a "+quote(file)), "600\n")
	}
}

func (c *cluster) requireIn(text string, parts ...string) {
	c.t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			c.t.Errorf("%q is not in:\n%s", part, text)
		}
	}
}

func (c *cluster) requireNotIn(text string, parts ...string) {
	c.t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			c.t.Errorf("%q is in:\n%s", part, text)
		}
	}
}

func (c *cluster) requireSame(what, found, want string) {
	c.t.Helper()
	if found != want {
		c.t.Errorf("%s are\n%s\nand not\n%s", what, found, want)
	}
}

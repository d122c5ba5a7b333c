package nodes

import "testing"

func TestInstallSurvivesAKillAtEveryStep(t *testing.T) {
	c := startCluster(t, 1)
	n := c.nodes[0]
	const otherFiles = listFiles + " sha256sum | grep -v " + podFile
	files, pod, kubeadm := n.sh(otherFiles), encode(n, n.pod()), n.kubeadmConfig()

	n.throughKills(firstInstall, 12)
	c.requireStored(encrypted)
	n.requireKubeadmKeeps(configFile, socketDir)

	n.leavesAlone(1, "kube-cloudkms uninstall", "install --stage read")
	n.throughKills("kube-cloudkms install --stage read", 6)
	c.requireStored(plaintext)
	n.throughKills("kube-cloudkms uninstall", 6)
	n.requireUninstalled()
	c.requireSame("the files", n.sh(otherFiles), files)
	c.requireSame("the fields of the pod", encode(n, n.pod()), pod)
	c.requireSame("the fields of kubeadm-config", encode(n, decode[any](n, n.kubeadmConfig())), encode(n, decode[any](n, kubeadm)))
}

func TestInstallUndoesAStepWhoseAPIServerDoesNotStart(t *testing.T) {
	c := startCluster(t, 1)
	n := c.nodes[0]
	// The node can follow this link, and the API server's container cannot.
	n.sh(`kube-cloudkms manifest encryption-config --identity first | sed '/- kms:/,$d' >/srv/config.yaml
mkdir /etc/kubernetes/encryption; ln -s /srv/config.yaml ` + configFile)
	files, kubeadm := n.files(), n.kubeadmConfig()
	requireUndone := func() {
		t.Helper()
		c.requireSame("the files", n.files(), files)
		c.exchange()
		c.requireSame("the lines of kubeadm-config", n.kubeadmConfig(), kubeadm)
		n.requireNoPlugin()
	}

	n.exits(1, firstInstall, "the kubelet has started kube-apiserver 4 times; the step is undone")
	n.kubectl("get --raw /readyz")
	n.sh("grep '" + configFile + ".*no such file' " + backups + "/kube-apiserver.log")
	requireUndone()

	n.killAfter("waiting for it to run", firstInstall)
	n.exits(1, firstInstall+" --timeout 20s", "undo        wrote "+podFile)
	requireUndone()
}

// runUntil runs a command, and kills it after a $line of its output for which a shell's condition holds.
func (n *node) runUntil(condition, command string) (killed bool) {
	n.t.Helper()
	output, code := n.ssh(`exec {output}< <(exec `+command+` 2>&1); pid=$!
while read -r -u $output line; do
  echo "$line"
  if `+condition+`; then kill -KILL $pid 2>/dev/null || true; fi
done
wait $pid`, nil)
	n.logf("cp-%s$ %s\n%s", n.number, command, output)
	const sigkill = 128 + 9
	if code != 0 && code != sigkill {
		n.t.Fatalf("it exited with %d", code)
	}
	return code == sigkill
}

func (n *node) killAfter(text, command string) {
	n.t.Helper()
	if !n.runUntil("[[ $line == *"+quote(text)+"* ]]", command) {
		n.t.Fatalf("it did not print %q", text)
	}
}

// throughKills runs a command until it ends by itself. Each run is killed at the first line that no run has printed with
// this EncryptionConfiguration, and the cluster must work after each.
func (n *node) throughKills(command string, fewestSteps int) {
	n.t.Helper()
	n.sh(": >/run/seen")
	const isNew = `config=; [ ! -e ` + configFile + ` ] || read -rd '' config <` + configFile + `
step=${line//[0-9]/}${config//$'\n'/}; read -rd '' seen </run/seen
[[ $'\n'$seen$'\n' != *$'\n'"$step"$'\n'* ]] && echo "$step" >>/run/seen`
	for killed := true; killed; n.exchange() {
		killed = n.runUntil(isNew, command)
	}
	n.leavesAlone(0, command)
	if steps := decode[int](n, n.sh("wc -l </run/seen")); steps < fewestSteps {
		n.t.Fatalf("it had only %d steps to be killed at", steps)
	}
}

package nodes

import (
	"os"
	"os/exec"
	"testing"
	"time"

	"kube-cloudkms/hack/e2e/harness"
)

func TestThePrintedUnitsServeBeforeK3sStartsInEveryBoot(t *testing.T) {
	n := bootMachines(t, 1).nodes[0]
	for _, name := range []string{"write-units.sh", "check-units.sh"} {
		script, err := os.ReadFile("testdata/" + name)
		harness.Must(t, err)
		n.write("/root/"+name, string(script))
	}
	n.sh("bash write-units.sh")
	for _, boot := range []string{"1", "2"} {
		n.sh("systemd-run --on-active 1ms --timer-property AccuracySec=1ms systemctl poweroff")
		harness.Eventually(t, "the node to boot again", func() error { return exec.Command("./cluster.sh", "boot", "1").Run() })
		n.exits(0, "systemctl is-system-running --wait || true; cat /run/checks", "Boot "+boot+" passed.")
	}
}

// Only a virtual machine loses what it has not written to its disk.
func TestANodeComesBackFromAPowerCut(t *testing.T) {
	c := startCluster(t, 1)
	n := c.nodes[0]
	// These two would only slow the emulated processor.
	n.sh("rm " + manifests + "kube-{controller-manager,scheduler}.yaml")
	n.importImage()
	c.patience = 15 * time.Minute
	c.control("vm", "1")
	c.exchange()

	for _, way := range [][2]string{{firstInstall, "kubepods"}, {"kube-cloudkms install --systemd", "kube-cloudkms.service"}} {
		n.exits(0, way[0])
		n.createSecret("default", 16)
		c.control("crash", "1")
		c.control("boot", "1")
		c.exchange()
		n.requirePluginIn(way[1])
		c.requireStored(encrypted)
	}
}

package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	corev1 "k8s.io/api/core/v1"

	"kube-cloudkms/hack/e2e/harness"
)

const doctorPage = "docs/doctor.md"

const soundConfig = `apiVersion: apiserver.config.k8s.io/v1
kind: EncryptionConfiguration
resources:
  - resources: [secrets]
    providers:
      - kms: {apiVersion: v2, name: cloud, endpoint: 'unix://SOCKET'}
      - aescbc:
          keys:
            - name: one
              secret: c2l4dGVlbiBieXRlIGtleQ==
      - identity: {}
`

// configCase is an EncryptionConfiguration, and the flags of the API server that gets it.
type configCase struct {
	text  string
	flags []string
}

func configCases(t *testing.T) map[string]configCase {
	const (
		kmsV2, secret, identity = "apiVersion: v2, ", "c2l4dGVlbiBieXRlIGtleQ==", "      - identity: {}\n"
		reload                  = "--encryption-provider-config-automatic-reload"
		secondV1                = "      - kms: {name: cloud, endpoint: 'unix://SOCKET'}\n"
		asJSON                  = `{"apiVersion": "apiserver.config.k8s.io/v1", "kind": "EncryptionConfiguration",
	"resources": [{"resources": ["secrets"], "providers": [{"identity": {}}]}]}`
	)
	cases := map[string]configCase{}
	replace := func(from string, variants ...string) {
		if !strings.Contains(soundConfig, from) {
			t.Fatalf("the file has no %q", from)
		}
		for _, to := range variants {
			cases[fmt.Sprintf("%q for %q", to, from)] = configCase{text: strings.Replace(soundConfig, from, to, 1)}
		}
	}
	entry := func(resource string) string {
		return "  - resources: [" + resource + "]\n    providers: [identity: {}]\n"
	}

	replace("k8s.io/v1", "k8s.io/v1", "k8s.io/v1beta1")
	replace("apiserver.config.k8s.io/v1\nkind: EncryptionConfiguration", "v1\nkind: EncryptionConfig", "v1\nkind: EncryptionConfiguration")
	replace("kind: EncryptionConfiguration", "kind: EncryptionConfig", "Kind: EncryptionConfiguration",
		"kind: EncryptionConfiguration\nmetadata: {name: a}", "kind: EncryptionConfiguration\nkind: EncryptionConfiguration")
	replace("apiVersion: apiserver", "---\napiVersion: apiserver", "---\n---\napiVersion: apiserver", "\ufeffapiVersion: apiserver")
	replace(identity, identity+"---\n", identity+"...\n", identity+"---\nkind: [Pod\n", "      - identity:\n", "      - identity: []\n",
		"      - identity: {a: b}\n", "      - {identity: {}, kms: null}\n", "      - {identity: {}, other: null}\n", "\t- identity: {}\n",
		"      - {identity: {}, aesgcm: {}}\n", "      - kms: {apiVersion: v2, name: cloud, endpoint: 'unix://SOCKET'}\n",
		identity+entry("secrets"), identity+entry("'*.*'"), identity+entry("'*.apps'")+entry("deployments.apps"), identity+entry("'*.'")+entry("'*.'"), identity+entry(""))
	replace("[secrets]", "[secrets, cm, 'a b', '']", "[Secrets]", "['*']", "[secrets, secrets.]", "[secrets, '*.']", "['secrets.*']", "secrets",
		"[events.events.k8s.io]", "[ingresses.extensions]", "[serviceipallocations]", "[1]")
	for _, timeout := range []string{"1d", "1h0.5m", "'1m 30s'", "3", "'3'", "0s", "-1s", "3sec", "null", "''", "3000000h"} {
		replace(kmsV2, kmsV2+"timeout: "+timeout+", ")
	}
	replace(kmsV2, "", "apiVersion: v3, ", kmsV2+"cachesize: 9, ", kmsV2+"cacheSize: 9, ")
	replace("name: cloud", "name: 'a:b'", "name: ''", "name: 1", "name: yes", "name: n", "name: 0123", "name: 1e3", "name: 2024-01-01")
	replace("unix://SOCKET", "SOCKET", "UNIX://SOCKET", "unix:SOCKET", "unix://a bSOCKET", "unix://a:bSOCKET", "unix://SOCKET%zz", "unix://SOCKET%25zz")
	replace("name: one", "name: one\n              note: old", "name: 1", "name: ''")
	replace("          keys:", "          size: 16\n          keys:")
	replace(secret, secret[:22], secret[4:], "' "+secret+"'", "c2l4dGVlbiBieXRlIGtleR==", "|\n                "+secret[:8]+"\n                "+secret[8:])
	replace("aescbc", "aesgcm", "secretbox")

	v1 := strings.Replace(soundConfig, kmsV2, "", 1)
	gate := []string{harness.KMSv1Gate}
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(strings.ReplaceAll(asJSON, "\t", " "))) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	maps.Copy(cases, map[string]configCase{
		"nothing":                   {},
		"CRLF":                      {text: strings.ReplaceAll(soundConfig, "\n", "\r\n")},
		"JSON":                      {text: asJSON},
		"JSON with a closing ---":   {text: asJSON + "\n---\n"},
		"JSON with a repeated key":  {text: strings.Replace(asJSON, `"kind"`, `"resources": [], "kind"`, 1)},
		"YAML in braces":            {text: strings.NewReplacer(`"`, "", "\t", " ").Replace(asJSON)},
		"UTF-16":                    {text: string(wide)},
		"UTF-16 without its mark":   {text: string(wide[2:])},
		"v1 with its gate":          {v1, gate},
		"v1 with the gate undone":   {v1, []string{harness.KMSv1Gate, "--feature-gates", "KMSv1=false"}},
		"v1 as an empty apiVersion": {strings.Replace(soundConfig, "v2", "''", 1), []string{"--feature_gates=AllBeta=false, KMSv1=True"}},
		"v1 with cachesize 0":       {strings.Replace(v1, "name: cloud", "name: cloud, cachesize: 0", 1), gate},
		"v1 with cachesize -1":      {strings.Replace(v1, "name: cloud", "name: 'a:b', cachesize: -1", 1), gate},
		"v1 twice":                  {v1 + secondV1, gate},
		"v1 twice, with reloading":  {v1 + secondV1, []string{harness.KMSv1Gate, reload}},
		"v1 under the name of a v2": {soundConfig + secondV1, gate},
	})
	return cases
}

func TestDoctorAndTheAPIServerAcceptTheSameFiles(t *testing.T) {
	t.Parallel()
	b := startJudges(t)
	file := filepath.Join(b.dir, "config.yaml")
	verdicts := map[bool]int{}
	for name, c := range configCases(t) {
		harness.Must(t, os.WriteFile(file, []byte(strings.ReplaceAll(c.text, "SOCKET", b.plugin.Socket)), 0o600))
		command := slices.Concat([]string{"kube-apiserver", "--encryption-provider-config=" + file}, b.flags, c.flags)
		accepted, complaint := b.tryAPIServer(command)
		verdicts[accepted]++
		if found := b.doctor(command, "encryption-config"); len(found) != 1 || (found[0].Status == "ok") != accepted {
			t.Errorf("with %s, doctor says %v, and the API server: %s", name, found, complaint)
		}
	}
	if verdicts[true] < 20 || verdicts[false] < 50 {
		t.Errorf("the API server accepted %d files and rejected %d", verdicts[true], verdicts[false])
	}
}

func TestDoctorAndTheAPIServerFindTheSameFlag(t *testing.T) {
	t.Parallel()
	b := startJudges(t)
	// Neither file exists, so the API server names the one that it tries to read.
	const flag = "--encryption-provider-config"
	old, added := filepath.Join(b.dir, "old-encryption-provider-config.yaml"), filepath.Join(b.dir, "added.yaml")
	direct := func(flags ...string) []string { return slices.Concat([]string{"kube-apiserver"}, b.flags, flags) }
	script := strings.Join(direct(), " ")
	for _, c := range []struct {
		command []string
		// reads is the file that the API server reads, and says is doctor's complaint, if it has one.
		reads, says string
	}{
		{direct(flag + "=" + old), old, ""},
		{direct(flag, old), old, ""},
		{direct("--encryption_provider_config=" + old), old, ""},
		{direct(flag+"="+old, flag+"="+old), old, ""},
		{direct(flag+"-automatic-reload=false", flag+"="+old), old, ""},
		{[]string{"/bin/sh", "-c", "# was " + flag + "=" + added + "\nexec " + script + " \\\n  " + flag + "='" + old + "'; echo done"}, old, ""},
		{[]string{"sh", "-ec", "exec " + script + ` "$@"`, "sh", flag + "=" + old}, old, ""},
		{direct(), "", "has no " + flag},
		{direct(flag+"="+old, flag+"="+added), added, "reads only the last"},
		{direct("--encryption_provider_config", old, flag+"="+added), added, "reads only the last"},
		{[]string{"sh", "-c", script, flag + "=" + added}, "", "does not get it"},
		{[]string{"sh", "-c", script + " " + flag + "=" + old, flag + "=" + added}, old, "does not get it"},
		{[]string{"sh", "-ec", script + "\n" + flag + "=" + added}, "", "does not get it"},
	} {
		if started, complaint := b.tryAPIServer(c.command); started != (c.reads == "") || !strings.Contains(complaint, c.reads) {
			t.Errorf("%q does not read %q: %s", c.command, c.reads, complaint)
		}
		status, part := "failure", c.says
		if c.says == "" {
			status, part = "ok", c.reads
		}
		if found := b.doctor(c.command, "apiserver-flag"); len(found) != 1 || found[0].Status != status || !strings.Contains(found[0].Message, part) {
			t.Errorf("of %q, doctor says %v", c.command, found)
		}
	}
}

func TestTheNamesOfResourcesAreThoseOfDiscovery(t *testing.T) {
	t.Parallel()
	b := startJudges(t)
	api := b.cluster.NewAPIServer(harness.Identity())
	// StorageVersionAPI holds up writes at start, for so long that a busy machine's API server gives up.
	api.Args = append(api.Args, "--runtime-config=api/all=true", "--feature-gates=AllAlpha=true,AllBeta=true,StorageVersionAPI=false")
	api.Start()
	_, lists, err := api.Client.Discovery().ServerGroupsAndResources()
	harness.Must(t, err)

	// The full name of each stored resource, by each other name that kubectl takes for it.
	stored, aliases := map[string]bool{}, map[string]string{}
	for _, list := range lists {
		group, version, isNamed := strings.Cut(list.GroupVersion, "/")
		for _, resource := range list.APIResources {
			if !slices.Contains(resource.Verbs, "watch") || group == "events.k8s.io" {
				continue
			}
			full := resource.Name
			if isNamed {
				full += "." + group
				aliases[resource.Name], aliases[resource.Name+"."+version+"."+group], aliases[resource.SingularName+"."+group] = full, full, full
			}
			stored[full] = true
			for _, alias := range append(resource.ShortNames, resource.SingularName) {
				aliases[alias] = full
			}
		}
	}
	maps.DeleteFunc(aliases, func(alias, _ string) bool { return stored[alias] })

	var ours []string
	for line := range strings.Lines(string(readFile(t, "../../src/kubernetes/resources.txt"))) {
		ours = append(ours, strings.Fields(line)[0])
	}
	names := slices.Sorted(maps.Keys(stored))
	if !slices.Equal(ours, names) {
		t.Errorf("we list\n%q\nand the API server stores\n%q", ours, names)
	}
	printed, err := b.cloud.RunCommand("manifest", "encryption-config", "--resources", strings.Join(names, ","))
	harness.Must(t, err)

	file := filepath.Join(b.dir, "config.yaml")
	command := slices.Concat([]string{"kube-apiserver", "--encryption-provider-config=" + file}, b.flags)
	harness.Must(t, os.WriteFile(file, printed, 0o600))
	if found := b.doctor(command, "resources"); len(found) > 0 {
		t.Errorf("of the full names, doctor says %v", found)
	}
	sorted := slices.Sorted(maps.Keys(aliases))
	list, err := json.Marshal(sorted)
	harness.Must(t, err)
	harness.Must(t, os.WriteFile(file, []byte(strings.Replace(soundConfig, "[secrets]", string(list), 1)), 0o600))
	found := b.doctor(command, "resources")
	if len(found) != len(sorted) {
		t.Fatalf("doctor warns of %d of %d names: %v", len(found), len(sorted), found)
	}
	for index, alias := range sorted {
		if found[index].Status != "warning" || !strings.HasSuffix(found[index].Message, fmt.Sprintf("%q; its full name is %s", alias, aliases[alias])) {
			t.Errorf("of %s, which is %s, doctor says %v", alias, aliases[alias], found[index])
		}
	}

	const rejected = "manifest encryption-config --resources secrets,deployments"
	harness.RequireDocumented(t, doctorPage, "kube-cloudkms "+rejected, startOperator(t, nil, strings.Fields(rejected)...).exits(2).output())
}

// judges gives one command line both to kube-apiserver and, in a pod, to doctor.
type judges struct {
	node
	t *testing.T
	// dir is mounted in the pod.
	dir string
	// flags end an API server soon after it has loaded its EncryptionConfiguration.
	flags []string
}

const missingTokens = "missing-tokens.csv"

func startJudges(t *testing.T) judges {
	b := judges{node: node{cloud: harness.StartCloud(t), cluster: harness.StartCluster(t)}, t: t, dir: harness.TempDir(t)}
	b.plugin = b.cloud.StartPlugin()
	b.flags = append(b.cluster.NewAPIServer().BaseArgs(), "--token-auth-file="+filepath.Join(b.dir, missingTokens))
	return b
}

// tryAPIServer says whether the API server got past its EncryptionConfiguration, and what it ended with.
func (b judges) tryAPIServer(command []string) (bool, string) {
	b.t.Helper()
	_, err := harness.Run(b.t, []string{"PATH=" + os.Getenv("E2E_TOOLS") + ":" + os.Getenv("PATH")}, nil, "env", command...)
	_, complaint, _ := strings.Cut(fmt.Sprint(err), `"command failed"`)
	accepted := strings.Contains(complaint, missingTokens)
	if !accepted && !strings.Contains(complaint, "error while parsing file") && !strings.Contains(complaint, "error while building transformers") {
		b.t.Fatalf("the API server ended for another reason: %v", err)
	}
	return accepted, complaint
}

// podRunning is apiServerPod with another command, and another directory as its one mount.
func podRunning(t *testing.T, command []string, dir string) []byte {
	pod := decode(t, []byte(apiServerPod), &corev1.Pod{})
	container := &pod.Spec.Containers[0]
	container.Command, container.VolumeMounts[0].MountPath, pod.Spec.Volumes[0].HostPath.Path = command, dir, dir
	text, err := json.Marshal(pod)
	harness.Must(t, err)
	return text
}

type finding struct{ Check, Status, Message string }

// doctor returns the findings of one check.
func (b judges) doctor(command []string, check string) []finding {
	b.t.Helper()
	pod := harness.WriteFile(b.t, "pod.json", podRunning(b.t, command, b.dir))
	// Its exit code also depends on the other checks.
	output, _ := b.cloud.RunCommand(slices.Concat([]string{"doctor", "--output=json", "--apiserver-manifest", pod}, b.plugin.Args[1:])...)
	var report struct{ Checks []finding }
	harness.Must(b.t, json.Unmarshal(output, &report))
	return slices.DeleteFunc(report.Checks, func(found finding) bool { return found.Check != check })
}

package e2e

// A real Prometheus, with the manual's scrape configuration and the printed alert rules.

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"kube-cloudkms/hack/e2e/harness"
)

type prometheus struct {
	*harness.Process
	t   testing.TB
	url string
}

type sample struct {
	Metric map[string]string
	Value  [2]any
}

// replacePods makes the agents' Pods anew, as the DaemonSet's controller and the kubelets would.
func (a *agents) replacePods(prefix string) {
	t, pods := a.t, a.api().Client.CoreV1().Pods(agentNamespace)
	harness.Must(t, pods.DeleteCollection(t.Context(), *metav1.NewDeleteOptions(0), metav1.ListOptions{}))
	for _, n := range a.nodes {
		pod := &corev1.Pod{ObjectMeta: *n.pod.ObjectMeta.DeepCopy(), Spec: *n.pod.Spec.DeepCopy()}
		pod.Name, pod.Spec.NodeName = prefix+n.name, n.name
		pod, err := pods.Create(t.Context(), pod, metav1.CreateOptions{})
		harness.Must(t, err)
		pod.Status.PodIP, pod.Status.Phase = "127.0.0.1", corev1.PodRunning
		_, err = pods.UpdateStatus(t.Context(), pod, metav1.UpdateOptions{})
		harness.Must(t, err)
	}
}

// startPrometheus lets Prometheus find the agents' Pods. Like most setups, it labels samples with the Pod's name.
func startPrometheus(a *agents) *prometheus {
	t := a.t
	t.Helper()
	a.replacePods("first-")
	page, err := os.ReadFile("../../docs/monitoring.md")
	harness.Must(t, err)
	documented := string(regexp.MustCompile("(?s)```yaml\n(scrape_configs:.*?)```").FindSubmatch(page)[1])
	rules, err := a.cloud.RunCommand("manifest", "alerts")
	harness.Must(t, err)
	// The plugins are scraped too, to show that they can be, but their samples would be the agents' again.
	config := fmt.Sprintf(`global: {scrape_interval: 2s, evaluation_interval: 1s}
rule_files: [%q]
%s      - {source_labels: [__meta_kubernetes_pod_name], target_label: pod}
  - job_name: plugins
    static_configs: [{targets: [%q, %q]}]
    metric_relabel_configs: [{source_labels: [job], action: drop}]
`, harness.WriteFile(t, "alerts.yaml", rules),
		strings.Replace(documented, "- role: pod", "- role: pod\n        kubeconfig_file: "+a.api().Kubeconfig, 1),
		"127.0.0.2:"+a.nodes[0].pluginPort, "127.0.0.2:"+a.nodes[1].pluginPort)

	address := fmt.Sprintf("127.0.0.1:%d", harness.FreePort(t))
	p := &prometheus{t: t, url: "http://" + address, Process: harness.NewProcess(t, harness.Tool(t, "prometheus"),
		"--config.file", harness.WriteFile(t, "prometheus.yaml", []byte(config)),
		"--storage.tsdb.path", harness.TempDir(t), "--web.listen-address", address)}
	p.Launch()
	p.awaitSamples(`up{job="kube-cloudkms"} == 1`, len(a.nodes))
	return p
}

func (p *prometheus) query(expression string) ([]sample, error) {
	response, err := http.PostForm(p.url+"/api/v1/query", url.Values{"query": {expression}})
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	var reply struct {
		Error string
		Data  struct{ Result []sample }
	}
	if err := json.NewDecoder(response.Body).Decode(&reply); err != nil || reply.Error != "" {
		return nil, fmt.Errorf("%s: %v %s", expression, err, reply.Error)
	}
	return reply.Data.Result, nil
}

// awaitSamples waits until the expression has at least so many.
func (p *prometheus) awaitSamples(expression string, count int) (samples []sample) {
	p.t.Helper()
	p.Await(expression, func() (err error) {
		if samples, err = p.query(expression); err == nil && len(samples) < count {
			return fmt.Errorf("it gives %v", samples)
		}
		return err
	})
	return samples
}

// awaitAlert waits until an alert is pending or firing. The rules are as printed, so most would
// fire only after many minutes.
func (p *prometheus) awaitAlert(name string) {
	p.t.Helper()
	p.awaitSamples(`ALERTS{alertname="KubeCloudKMS`+name+`"}`, 1)
}

// awaitAlerts waits until exactly these alerts are pending or firing, once every rule has run.
func (p *prometheus) awaitAlerts(names ...string) {
	p.t.Helper()
	p.freshSum("kube_cloudkms_ready")
	p.Await(fmt.Sprint("the alerts ", names), func() error {
		samples, err := p.query("count by (alertname) (ALERTS)")
		var active []string
		for _, sample := range samples {
			active = append(active, strings.TrimPrefix(sample.Metric["alertname"], "KubeCloudKMS"))
		}
		if slices.Sort(active); err == nil && !slices.Equal(active, names) {
			return fmt.Errorf("they are %v", active)
		}
		return err
	})
	if log := p.Log(); strings.Contains(log, "Evaluating rule failed") || strings.Contains(log, "Expanding alert template failed") {
		p.t.Fatal("Prometheus cannot run a rule")
	}
}

// freshSum adds up both plugins' values of a metric, from scrapes that begin after the call.
func (p *prometheus) freshSum(metric string) float64 {
	p.t.Helper()
	fresh := fmt.Sprintf("count(timestamp(kube_cloudkms_ready) > %d) == 2", time.Now().Unix()+1)
	sum, err := strconv.ParseFloat(p.awaitSamples("sum("+metric+") and "+fresh, 1)[0].Value[1].(string), 64)
	harness.Must(p.t, err)
	return sum
}

// requireDashboardHasData runs each query of the Grafana dashboard, with its variables filled in.
func (p *prometheus) requireDashboardHasData() {
	p.t.Helper()
	text, err := os.ReadFile(manifests + "dashboard.json")
	harness.Must(p.t, err)
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	harness.Must(p.t, json.Unmarshal(text, &dashboard))
	variables, queries := strings.NewReplacer("$job", "kube-cloudkms", "$__rate_interval", "1m"), 0
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			p.awaitSamples(variables.Replace(target.Expr), 1)
			queries++
		}
	}
	if queries == 0 || queries != strings.Count(string(text), `"expr"`) {
		p.t.Fatalf("only %d of the dashboard's queries were run", queries)
	}
}

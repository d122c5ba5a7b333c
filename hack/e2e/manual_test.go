package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"kube-cloudkms/hack/e2e/harness"
)

func TestTheManualShowsWhatStatusPrints(t *testing.T) {
	t.Parallel()
	cloud := harness.StartCloud(t)
	plugin := cloud.StartPlugin()
	plugin.AwaitHealthy()
	status := func(state string) (printed string) {
		plugin.Await("the state "+state, func() error {
			output, err := cloud.RunCommand("status", "--path-to-unix-socket", plugin.Socket)
			if printed = string(output); err == nil && !strings.Contains(printed, state) {
				err = fmt.Errorf("it printed %s", printed)
			}
			return err
		})
		return printed
	}
	varying := []string{
		`probe \w+ ago`, "probe 12s ago",
		`v1-[0-9a-f]{24}`, "v1-3f9a0c5d7e2b41a86c0d9e17",
		`in [\d.]+ ms`, "in 0.4 ms",
		`since \d{4}-[\d-]+T[\d:]+Z`, "since 2026-03-02T09:14:07Z",
		`23h 5\dm( \d+s)?`, "23h 41m 5s",
	}
	for _, page := range []string{"README.md", "docs/monitoring.md"} {
		harness.RequireDocumented(t, page, "kube-cloudkms status", status("healthy"), varying...)
	}
	cloud.Do("inject", harness.Fields{"fault": "unavailable", "service": "kms"})
	harness.RequireDocumented(t, "docs/lifecycle.md", "kube-cloudkms status", status("UNAVAILABLE"), varying...)
}

func TestEveryLinkInTheManualLeadsSomewhere(t *testing.T) {
	t.Parallel()
	var pages []string
	for _, pattern := range []string{"*.md", "docs/*.md", "hack/*/*.md"} {
		found, err := filepath.Glob("../../" + pattern)
		harness.Must(t, err)
		pages = append(pages, found...)
	}
	link, heading := regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`), regexp.MustCompile(`(?m)^#+ (.*)`)
	punctuation := regexp.MustCompile(`[^\w -]`)
	for _, page := range pages {
		text, err := os.ReadFile(page)
		harness.Must(t, err)
		for _, found := range link.FindAllStringSubmatch(string(text), -1) {
			target, anchor := page, found[2]
			if found[1] != "" {
				target = filepath.Join(filepath.Dir(page), found[1])
			}
			_, err := os.Stat(target)
			exists := err == nil && anchor == ""
			content, _ := os.ReadFile(target)
			for _, title := range heading.FindAllStringSubmatch(string(content), -1) {
				words := punctuation.ReplaceAllString(strings.ToLower(title[1]), "")
				exists = exists || strings.ReplaceAll(words, " ", "-") == anchor
			}
			if !exists {
				t.Errorf("%s links to %s#%s, which does not exist", page, found[1], anchor)
			}
		}
	}
}

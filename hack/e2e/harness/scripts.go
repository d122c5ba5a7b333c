package harness

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// Scripts reads the sh blocks under one heading of a page, whose path starts at the root of the repository.
func Scripts(t testing.TB, page, heading string) (scripts []string) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("..", "..", page))
	Must(t, err)
	_, section, _ := strings.Cut(string(text), "# "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n##")
	for _, block := range shellBlock.FindAllStringSubmatch(section, -1) {
		scripts = append(scripts, block[1])
	}
	if len(scripts) == 0 {
		t.Fatalf("%s has no sh block under the heading %q", page, heading)
	}
	return scripts
}

var shellBlock = regexp.MustCompile("(?s)```sh\n(.*?)```")

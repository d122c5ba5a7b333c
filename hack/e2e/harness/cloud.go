package harness

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
)

// Key is a Cloud KMS key that every Cloud starts with.
const Key = "projects/e2e/locations/us-east1/keyRings/cluster/cryptoKeys/etcd"

// Fields are the arguments of a command to the emulator.
type Fields map[string]any

// Cloud is the Google Cloud emulator. Its README lists the commands that Do and Query take.
type Cloud struct {
	*Process
	// URL is the endpoint of every service, and Port is its port.
	URL, Port string
}

// StartCloud starts the emulator, with Key and any further arguments.
func StartCloud(t testing.TB, args ...string) *Cloud {
	t.Helper()
	c := &Cloud{Process: NewProcess(t, FromScript(t, "E2E_EMULATOR"), append([]string{"--key", Key}, args...)...)}
	c.Launch()
	c.Await("the emulator's URL", func() error {
		url, _, whole := strings.Cut(c.Log(), "\n")
		if !whole {
			return errors.New("it has printed no line")
		}
		c.URL, c.Port = url, url[strings.LastIndex(url, ":")+1:]
		return nil
	})
	return c
}

// Do runs a command.
func (c *Cloud) Do(command string, fields Fields) {
	c.t.Helper()
	Query[any](c, command, fields)
}

// Query runs a command and returns its result.
func Query[T any](c *Cloud, command string, fields Fields) (result T) {
	c.t.Helper()
	if fields == nil {
		fields = Fields{}
	}
	request, err := json.Marshal(fields)
	Must(c.t, err)
	response, err := http.Post(c.URL+"/emulator/"+command, "application/json", bytes.NewReader(request))
	Must(c.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	Must(c.t, err)
	if response.StatusCode != http.StatusOK {
		c.t.Fatalf("emulator: %s %s: %s", command, request, body)
	}
	Must(c.t, json.Unmarshal(body, &result))
	return result
}

// CreateKey makes another key, and returns the name of its first version.
func (c *Cloud) CreateKey(key string) string {
	c.t.Helper()
	return Query[string](c, "create-key", Fields{"name": key})
}

// Rotate gives a key a new primary version, and returns its name.
func (c *Cloud) Rotate(key string) string {
	c.t.Helper()
	return Query[string](c, "rotate", Fields{"name": key})
}

// Calls counts the calls of one operation, such as "decrypt", since the last "reset-calls".
func (c *Cloud) Calls(op string) int {
	c.t.Helper()
	return Query[map[string]int](c, "calls", nil)[op]
}

// Environment sends any search for default credentials to the emulator.
func (c *Cloud) Environment() []string {
	return []string{"GCE_METADATA_HOST=127.0.0.1:" + c.Port}
}

// RunCommand runs kube-cloudkms to its end, as Run does.
func (c *Cloud) RunCommand(args ...string) ([]byte, error) {
	return Run(c.t, c.Environment(), nil, PluginBinary(c.t), args...)
}

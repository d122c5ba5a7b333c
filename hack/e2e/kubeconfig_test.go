package e2e

import (
	"cmp"
	"crypto/tls"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"

	"kube-cloudkms/hack/e2e/harness"
)

// connectionCase is a kubeconfig and an environment. In all of its text, $NAME is a variable of the test.
type connectionCase struct {
	// cluster and user are YAML fields of the file "config". They default to ones that work.
	cluster, user string
	// files are further files, or another "config". KUBECONFIG is "config" unless env sets it.
	files map[string]string
	env   []string
	args  []string
	// proxied says whether the connection goes through one of the test's proxies.
	proxied bool
	// failure is part of the message of reencrypt, if neither program can connect.
	failure string
}

const (
	trustedCA   = "certificate-authority-data: $CA64"
	localServer = "server: '$SERVER', " + trustedCA
	// Linux takes 0.0.0.0 for this host, but Go does not exempt it from a proxy as it does loopback.
	remoteServer = "server: 'https://0.0.0.0:$PORT', tls-server-name: 127.0.0.1, " + trustedCA
	// execUser starts a user whose credential plugin prints its argument as the status.
	execUser = "exec: {apiVersion: client.authentication.k8s.io/v1beta1, command: ./plugin, "
	// kubeconfigEntries is a kubeconfig that lacks only its current-context.
	kubeconfigEntries = "contexts: [{name: a, context: {cluster: a, user: a}}]\n" +
		"clusters: [{name: a, cluster: {" + localServer + "}}]\nusers: [{name: a, user: {token: $TOKEN}}]\n"
	wholeKubeconfig = "current-context: a\n" + kubeconfigEntries
)

var connectionCases = map[string]connectionCase{
	"a token": {},

	"a list whose first file has an empty current-context": {env: []string{"KUBECONFIG=first:config"}, files: map[string]string{
		"first": "apiVersion: v1\nkind: Config\nclusters: null\ncontexts: null\ncurrent-context: \"\"\npreferences: {}\nusers: null\n"}},
	"a list with missing, empty and repeated files": {env: []string{"KUBECONFIG=:absent:empty:config:config:"}, files: map[string]string{"empty": ""}},
	"a list in which the first user wins": {env: []string{"KUBECONFIG=first:config"}, user: "token: wrong",
		files: map[string]string{"first": "users: [{name: a, user: {token: $TOKEN}}]"}},
	"a list in which paths start at their own file": {env: []string{"KUBECONFIG=sub/first:config"},
		files: map[string]string{"sub/first": "users: [{name: a, user: {tokenFile: token}}]", "sub/token": "$TOKEN"}},
	"the home directory":           {env: []string{"KUBECONFIG="}, files: map[string]string{".kube/config": wholeKubeconfig}},
	"--kubeconfig over KUBECONFIG": {user: "token: wrong", args: []string{"--kubeconfig", "other"}, files: map[string]string{"other": wholeKubeconfig}},
	"--context":                    {args: []string{"--context", "a"}, files: map[string]string{"config": "current-context: gone\n" + kubeconfigEntries}},
	"an empty --context":           {args: []string{"--context="}},
	"a repeated key":               {files: map[string]string{"config": "current-context: gone\n" + wholeKubeconfig}},
	"a second document":            {files: map[string]string{"config": "---\n" + wholeKubeconfig + "---\nsomething: [else\n"}},
	"a byte-order mark and CRLF":   {files: map[string]string{"config": "\ufeff" + strings.ReplaceAll(wholeKubeconfig, "\n", "\r\n")}},
	"anchors and unknown fields":   {cluster: "x: &x {" + localServer + "}, <<: *x, extensions: [{name: e, extension: {a: 1}}]"},
	"unfinished entries besides": {env: []string{"KUBECONFIG=first:config"}, files: map[string]string{
		"first": "contexts: [{name: b, context: {}}]\nclusters: [{name: b, cluster: null}]\nusers: [{name: b, user: {exec: {interactiveMode: ''}}}]"}},
	"empty fields": {cluster: localServer + ", certificate-authority: '', proxy-url: '', tls-server-name: ''",
		user: "token: $TOKEN, tokenFile: '', client-certificate: '', client-key-data: '', username: '', password: '', as: '', exec: null"},
	"a missing context": {args: []string{"--context", "b"}, failure: "get-contexts"},
	"a missing file":    {args: []string{"--kubeconfig", "absent"}, failure: "No such file"},
	"broken YAML":       {user: "token: [$TOKEN", failure: "is invalid YAML at line"},

	"a server with a closing slash":    {cluster: "server: '$SERVER/', " + trustedCA},
	"a server with a path":             {cluster: "server: 'https://$FRONT/prefix', certificate-authority-data: $SELF64"},
	"plain HTTP without a scheme":      {cluster: "server: '$PLAIN'"},
	"plain HTTP, which gets no token":  {cluster: "server: 'http://$PLAIN'"},
	"a TLS server without a scheme":    {cluster: "server: '127.0.0.1:$PORT', " + trustedCA, failure: "must start with https://"},
	"a server that is no URL":          {cluster: "server: 'https://a b'", failure: "is not a URL"},
	"a server that is its own CA":      {cluster: "server: 'https://$FRONT', certificate-authority-data: $SELF64"},
	"a CA file with text and a dud":    {cluster: "server: '$SERVER', certificate-authority: ca", files: map[string]string{"ca": "Subject: x\n$DUD$CA"}},
	"base64 in several lines":          {cluster: `server: '$SERVER', certificate-authority-data: "$CA64LINES"`},
	"the system's CAs":                 {cluster: "server: '$SERVER'", env: []string{"SSL_CERT_FILE=ca"}, files: map[string]string{"ca": "$CA"}},
	"insecure-skip-tls-verify":         {cluster: "server: '$SERVER', insecure-skip-tls-verify: true"},
	"another CA":                       {cluster: "server: '$SERVER', certificate-authority-data: $SELF64", failure: "certificate"},
	"another name":                     {cluster: localServer + ", tls-server-name: other.invalid", failure: "certificate"},
	"a CA file that holds no PEM":      {cluster: "server: '$SERVER', certificate-authority: ca", files: map[string]string{"ca": "$TOKEN"}, failure: "PEM"},
	"a CA that is not base64":          {cluster: "server: '$SERVER', certificate-authority-data: '$TOKEN!'", failure: "is not base64"},
	"a client certificate":             {user: "client-certificate: cert, client-key: key"},
	"an X.509 v1 client certificate":   {user: "client-certificate: v1, client-key: key"},
	"a key after its EC parameters":    {user: "client-certificate: cert, client-key: key", files: map[string]string{"key": "$PARAMETERS$KEY"}},
	"a certificate and key in a file":  {user: "client-certificate: both, client-key: both", files: map[string]string{"both": "$CERT$KEY"}},
	"a key without a certificate":      {user: "token: $TOKEN, client-key: key"},
	"a certificate without a key":      {user: "client-certificate: cert", failure: "no client-key"},
	"a key file that holds no key":     {user: "client-certificate: cert, client-key: cert", failure: "key"},
	"a token file with a newline":      {user: "tokenFile: token", files: map[string]string{"token": "$TOKEN\n"}},
	"a token file and an old token":    {user: "token: old, tokenFile: token", files: map[string]string{"token": "$TOKEN"}},
	"a token with a line break inside": {user: `token: "$TOKEN\nx"`, failure: "line break"},
	"a wrong token":                    {user: "token: wrong", failure: "does not accept the kubeconfig's credentials"},
	"impersonation":                    {user: "token: $TOKEN, as: someone, as-groups: ['system:masters']"},
	"impersonation without rights":     {user: "token: $TOKEN, as: someone", failure: `"someone" cannot list`},
	"an OIDC token": {cluster: "server: 'https://$FRONT', certificate-authority-data: $SELF64",
		user: "auth-provider: {name: oidc, config: {id-token: $JWT, client-id: a, idp-issuer-url: 'https://$FRONT'}}"},

	"a plugin's token":                {user: execUser + `args: ['{"token": "$TOKEN"}'], env: null, interactiveMode: ''}`},
	"a plugin's expiring token":       {user: execUser + `args: ['{"token": "$TOKEN", "expirationTimestamp": "2000-01-01T00:00:00Z"}'], provideClusterInfo: true}`},
	"a plugin's certificate":          {user: execUser + `args: ['$PLUGINCERT']}`},
	"a certificate and a plugin":      {user: "client-certificate: cert, client-key: key, " + execUser + "args: [broken]}"},
	"a plugin's token with a newline": {user: execUser + `args: ['{"token": "$TOKEN\n"}']}`, failure: "line break"},
	"a plugin that prints junk":       {user: execUser + "args: ['[$TOKEN']}", failure: "did not print an ExecCredential"},
	"a plugin that fails": {user: execUser + "args: [x]}", files: map[string]string{"plugin": "#!/bin/sh\necho $TOKEN; exit 3"},
		failure: "credential plugin failed with exit status: 3"},
	"a plugin that is missing": {user: strings.Replace(execUser, "./plugin", "./absent", 1) + "args: [x]}", failure: "cannot run"},

	"HTTPS_PROXY":                     {cluster: remoteServer, env: []string{"HTTPS_PROXY=http://$HTTP"}, proxied: true},
	"https_proxy without a scheme":    {cluster: remoteServer, env: []string{"HTTPS_PROXY=", "https_proxy=$HTTP"}, proxied: true},
	"HTTPS_PROXY and loopback":        {env: []string{"HTTPS_PROXY=http://$HTTP"}},
	"HTTP_PROXY and ALL_PROXY":        {cluster: remoteServer, env: []string{"HTTP_PROXY=http://$HTTP", "ALL_PROXY=http://$HTTP"}},
	"NO_PROXY with a trailing comma":  {cluster: remoteServer, env: []string{"HTTPS_PROXY=http://$HTTP", "NO_PROXY=a.invalid, 0.0.0.0,"}},
	"NO_PROXY for others":             {cluster: remoteServer, env: []string{"HTTPS_PROXY=http://$HTTP", "NO_PROXY=,*.invalid,0.0.0.0:1,10.0.0.0/33,"}, proxied: true},
	"NO_PROXY with a port":            {cluster: remoteServer, env: []string{"HTTPS_PROXY=http://$HTTP", "no_proxy=0.0.0.0:$PORT"}},
	"NO_PROXY with a network":         {cluster: remoteServer, env: []string{"HTTPS_PROXY=http://$HTTP", "NO_PROXY=0.0.0.0/8"}},
	"NO_PROXY with a star":            {cluster: remoteServer, env: []string{"HTTPS_PROXY=http://$HTTP", "NO_PROXY=*"}},
	"HTTPS_PROXY with SOCKS":          {cluster: remoteServer, env: []string{"HTTPS_PROXY=socks5://$SOCKS"}, proxied: true},
	"proxy-url despite NO_PROXY":      {cluster: localServer + ", proxy-url: 'http://$HTTP'", env: []string{"NO_PROXY=*"}, proxied: true},
	"proxy-url with a password":       {cluster: localServer + ", proxy-url: 'http://user:p%40ss@$HTTP'", proxied: true},
	"proxy-url with a wrong password": {cluster: localServer + ", proxy-url: 'http://user:$TOKEN@$HTTP'", failure: "through the proxy"},
	"proxy-url with TLS":              {cluster: "server: '$SERVER', certificate-authority: ca, proxy-url: 'https://$HTTPS'", files: map[string]string{"ca": "$CA$SELF"}, proxied: true},
	"proxy-url with SOCKS":            {cluster: localServer + ", proxy-url: 'socks5://$SOCKS'", proxied: true},
	"SOCKS with a password":           {cluster: localServer + ", proxy-url: 'socks5://user:p%40ss@$SOCKS'", proxied: true},
	"SOCKS with a wrong password":     {cluster: localServer + ", proxy-url: 'socks5://user:$TOKEN@$SOCKS'", failure: "through the proxy"},
	"proxy-url of another kind":       {cluster: localServer + ", proxy-url: 'ftp://$HTTP'", failure: "the proxy is not"},
}

func TestReencryptConnectsWhereKubectlDoes(t *testing.T) {
	t.Parallel()
	ca := harness.NewSelfSigned(t)
	n := startNodeWithRBAC(t, "--client-ca-file="+harness.WriteFile(t, "ca", ca.PEM))
	admin, err := clientcmd.BuildConfigFromFlags("", n.api.Kubeconfig)
	harness.Must(t, err)
	server := strings.TrimPrefix(admin.Host, "https://")
	proxies := harness.StartProxies(t, server, ca.TLS, "user", "p@ss")
	b64 := base64.StdEncoding.EncodeToString
	jwt := "e30." + base64.RawURLEncoding.EncodeToString(fmt.Appendf(nil, `{"exp":%d}`, time.Now().Add(24*time.Hour).Unix())) + ".c2ln"
	front, plain := startFrontEnds(t, admin, ca.TLS, jwt)
	cert, v1, key := ca.IssueAdmin(t)
	pluginCert, err := json.Marshal(map[string]string{"clientCertificateData": string(cert), "clientKeyData": string(key)})
	harness.Must(t, err)
	variables := map[string]string{
		"SERVER": admin.Host, "PORT": server[strings.LastIndex(server, ":")+1:], "FRONT": front, "PLAIN": plain,
		"HTTP": proxies.HTTP, "HTTPS": proxies.HTTPS, "SOCKS": proxies.SOCKS,
		"TOKEN": admin.BearerToken, "JWT": jwt, "CERT": string(cert), "V1": string(v1), "KEY": string(key), "PLUGINCERT": string(pluginCert),
		"CA": string(admin.CAData), "CA64": b64(admin.CAData), "CA64LINES": b64(admin.CAData)[:64] + `\n` + b64(admin.CAData)[64:] + `\n`,
		"SELF": string(ca.PEM), "SELF64": b64(ca.PEM), "1": "$1",
		"DUD":        "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n",
		"PARAMETERS": "-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n",
	}
	expand := func(text string) string { return os.Expand(text, func(name string) string { return variables[name] }) }

	for _, name := range slices.Sorted(maps.Keys(connectionCases)) {
		t.Run(name, func(t *testing.T) {
			c, dir := connectionCases[name], harness.TempDir(t)
			files := map[string]string{
				"config": "current-context: a\ncontexts: [{name: a, context: {cluster: a, user: a}}]\n" +
					"clusters: [{name: a, cluster: {" + cmp.Or(c.cluster, localServer) + "}}]\n" +
					"users: [{name: a, user: {" + cmp.Or(c.user, "token: $TOKEN") + "}}]\n",
				"cert": "$CERT", "v1": "$V1", "key": "$KEY",
				"plugin": "#!/bin/sh\n" + `printf '{"apiVersion": "client.authentication.k8s.io/v1beta1", "kind": "ExecCredential", "status": %s}' "$1"`,
			}
			maps.Copy(files, c.files)
			for path, content := range files {
				harness.Must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, path)), 0o700))
				// A process that is forked meanwhile would keep a script open for writing.
				syscall.ForkLock.RLock()
				err := os.WriteFile(filepath.Join(dir, path), []byte(expand(content)), 0o700)
				syscall.ForkLock.RUnlock()
				harness.Must(t, err)
			}
			run := func(program string, args ...string) string {
				cmd := exec.CommandContext(t.Context(), program, append(args, c.args...)...)
				cmd.Dir, cmd.Env = dir, []string{"HOME=" + dir, "KUBECONFIG=config"}
				for _, variable := range c.env {
					cmd.Env = append(cmd.Env, expand(variable))
				}
				before := proxies.Connections()
				output, err := cmd.CombinedOutput()
				if proxied := proxies.Connections() > before; (err == nil) != (c.failure == "") || proxied != c.proxied {
					t.Errorf("%s ended with %v, and proxied is %t:\n%s", filepath.Base(program), err, proxied, output)
				}
				return string(output)
			}
			run(harness.Tool(t, "kubectl"), "get", "secrets", "-A")
			output := run(harness.PluginBinary(t), "reencrypt", "--dry-run")
			t.Log(output)
			if !strings.Contains(output, c.failure) || strings.Contains(output, admin.BearerToken) || libraryInternals.MatchString(output) {
				t.Errorf("want %q, and no token or library's words, in:\n%s", c.failure, output)
			}
		})
	}
}

// libraryInternals matches a panic, and the names of Rust types and variants.
var libraryInternals = regexp.MustCompile(`panicked|ServiceError|\(Connect\)|UnknownIssuer|NotValidFor|Base64Decode|NoItemsFound|Output \{`)

// startFrontEnds starts two servers that pass requests on as the administrator, and returns their
// addresses. The one with TLS wants the administrator's token or the JWT, and the other wants none.
func startFrontEnds(t *testing.T, admin *rest.Config, certificate tls.Certificate, jwt string) (secure, plain string) {
	target, err := url.Parse(admin.Host)
	harness.Must(t, err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.Transport, err = rest.TransportFor(admin)
	harness.Must(t, err)
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token := strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
		if (r.TLS == nil && token != "") || (r.TLS != nil && token != admin.BearerToken && token != jwt) {
			http.Error(w, "unexpected credentials", http.StatusForbidden)
			return
		}
		r.Header.Del("Authorization")
		r.URL.Path = strings.TrimPrefix(r.URL.Path, "/prefix")
		proxy.ServeHTTP(w, r)
	})
	withTLS, without := httptest.NewUnstartedServer(handler), httptest.NewServer(handler)
	withTLS.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}}
	withTLS.StartTLS()
	t.Cleanup(withTLS.Close)
	t.Cleanup(without.Close)
	return withTLS.Listener.Addr().String(), without.Listener.Addr().String()
}

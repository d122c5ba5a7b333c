package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"kube-cloudkms/hack/e2e/harness"
)

// Certificates as people make them with openssl. `self` is its own CA.
const opensslCertificates = `
curve='-newkey ec -pkeyopt ec_paramgen_curve:P-256'
names=subjectAltName=IP:127.0.0.1,DNS:localhost,DNS:etcd.test
for name in ca other self; do openssl req -x509 $curve -nodes -subj /CN=$name -addext $names -keyout $name.key -out $name.crt; done
echo $names > names
issue() { openssl req -new -key $1.key -subj /CN=$1 | openssl x509 -req -CA ca.crt -CAkey ca.key -out $1.crt "${@:2}"; }
openssl genrsa -traditional -out pkcs1.key 2048
openssl ecparam -genkey -name prime256v1 -out sec1.key
openssl ecparam -genkey -name secp521r1 -out p521.key
openssl genpkey -algorithm ed25519 -out ed25519.key
openssl pkey -in sec1.key -out server.key
for name in pkcs1 sec1 p521 ed25519 server; do issue $name -extfile names; done
cp pkcs1.key v1.key && issue v1
openssl pkey -in sec1.key -aes256 -passout pass:word -out locked.key
openssl x509 -in sec1.crt -outform DER -out sec1.der
cat sec1.key sec1.crt > both.pem
{ openssl x509 -text -in other.crt; cat ca.crt; } | sed 's/$/\r/' > bundle.crt
`

// Each command line goes to etcdctl and to audit, and both must connect or both must fail.
func TestAuditConnectsWheneverEtcdctlDoes(t *testing.T) {
	t.Parallel()
	dir := harness.TempDir(t)
	shell := func(env []string, command string) (string, error) {
		env = append(env, "PATH="+os.Getenv("PATH"))
		output, err := harness.Run(t, env, nil, "bash", "-ec", `cd "$0"; exec 2>&1; `+command, dir)
		return string(output), err
	}
	if output, err := shell(nil, opensslCertificates); err != nil {
		t.Fatal(err, output)
	}
	// Newer releases of openssl add extensions, and so make v3 by default.
	if _, err := shell(nil, `openssl x509 -text -in v1.crt | grep -q 'Version: 1' ||
		openssl req -x509v1 -key v1.key -subj /CN=v1 -CA ca.crt -CAkey ca.key -config /dev/null -out v1.crt
		openssl x509 -text -in v1.crt | grep 'Version: 1'`); err != nil {
		t.Fatal("found no way to make an X.509 v1 certificate: ", err)
	}

	address := func() string { return fmt.Sprintf("127.0.0.1:%d", harness.FreePort(t)) }
	plain, mutual, self, guarded := address(), address(), address(), address()
	start := func(ready string, urls []string, flags ...string) {
		launchEtcd(t, harness.TempDir(t), strings.Join(urls, ","), flags...)
		client := connectEtcd(t, clientv3.Config{Endpoints: []string{"http://" + ready}})
		_, err := client.Put(t.Context(), "/registry/secrets/a/b", "k8s:enc:aescbc:v1:reached:x")
		harness.Must(t, err)
	}
	start(plain, []string{"http://" + plain, "https://" + mutual, "unix://" + dir + "/etcd.sock", "unixs://" + dir + "/localhost:1"},
		"--cert-file="+dir+"/server.crt", "--key-file="+dir+"/server.key", "--trusted-ca-file="+dir+"/ca.crt", "--client-cert-auth")
	start(guarded, []string{"http://" + guarded, "https://" + self}, "--cert-file="+dir+"/self.crt", "--key-file="+dir+"/self.key",
		"--bcrypt-cost=4", "--auth-token=jwt,sign-method=RS256,ttl=1h,priv-key="+dir+"/pkcs1.key")
	proxy := httptest.NewServer(tunnelTo(map[string]string{"etcd.test:1": plain, "etcd.test:2": mutual, "wrong.test:2": mutual}))
	t.Cleanup(proxy.Close)

	variables := []string{
		"PLAIN=" + plain, "MUTUAL=" + mutual, "SELF=" + self, "GUARDED=" + guarded, "CLOSED=" + address(),
		"PROXY=" + strings.Replace(proxy.URL, "//", "//me:p%40ss@", 1), "OPEN_PROXY=" + proxy.URL,
		"CLIENT=--cert sec1.crt --key sec1.key",
	}
	internals := regexp.MustCompile(`\b([A-Z][a-z]+){2,}\b|Err\(|Other\(`)
	// failure is what audit must say, or empty if both connect.
	compare := func(env, flags, failure string) {
		t.Helper()
		limit := "--dial-timeout=1m --command-timeout=1m"
		if failure != "" {
			// etcdctl keeps trying for as long as it may.
			limit = "--dial-timeout=1s --command-timeout=1s"
		}
		theirs, _ := shell(variables, fmt.Sprint(env, " ", harness.Tool(t, "etcdctl"), " ", limit, " ", flags, " get /registry/secrets/a/b"))
		ours, err := shell(variables, fmt.Sprint(env, " ", harness.PluginBinary(t), " audit --dial-timeout=1m ", flags))
		if strings.Contains(theirs, "reached") != (failure == "") {
			t.Errorf("%s etcdctl %s: %s", env, flags, theirs)
		}
		if failure == "" && (err != nil || !strings.Contains(ours, "reached")) ||
			failure != "" && (err == nil || !strings.Contains(ours, failure) || internals.MatchString(ours)) {
			t.Errorf("%s audit %s: want %q, got: %s", env, flags, failure, ours)
		}
	}
	for _, c := range [][3]string{
		{"", "--endpoints $PLAIN", ""},
		{"", "--endpoints HTTP://$PLAIN/", ""},
		{"", "--endpoints localhost:${PLAIN#*:}", ""},
		{"", "--endpoints :${PLAIN#*:}", ""},
		{"", `--endpoints "$CLOSED, $PLAIN,"`, ""},
		{"", "--endpoints http://$PLAIN --cacert ca.crt --keepalive-time 5s --keepalive-timeout 1m", ""},
		{"", "--endpoints $PLAIN --user needless:password", ""},
		{"", "--endpoints unix://$PWD/etcd.sock", ""},
		{"", "--endpoints unix://etcd.sock", ""},
		{"", "--endpoints unix:etcd.sock", ""},
		{"", "--endpoints unixs://localhost:1 --cacert ca.crt $CLIENT", ""},
		{"", "--endpoints unix://$PWD/localhost:1 --cacert ca.crt $CLIENT", ""},
		{"", "--endpoints unix://missing.sock", "No such file"},

		{"", "--endpoints $MUTUAL --cacert bundle.crt --cert both.pem --key both.pem", ""},
		{"", "--endpoints $MUTUAL --cacert ca.crt --cert pkcs1.crt --key pkcs1.key", ""},
		{"", "--endpoints $MUTUAL --cacert ca.crt --cert p521.crt --key p521.key", ""},
		{"", "--endpoints $MUTUAL --cacert ca.crt --cert ed25519.crt --key ed25519.key", ""},
		{"", "--endpoints $MUTUAL --cacert ca.crt --cert v1.crt --key v1.key", ""},
		{"", "--endpoints $MUTUAL --insecure-skip-tls-verify $CLIENT", ""},
		{"SSL_CERT_FILE=ca.crt", "--endpoints https://$MUTUAL $CLIENT", ""},
		{"", "--endpoints $SELF --cacert self.crt", ""},
		{"SSL_CERT_FILE=self.crt", "--endpoints $SELF --insecure-transport=false", ""},
		{"ETCDCTL_INSECURE_SKIP_TLS_VERIFY=1", "--endpoints $SELF", ""},
		{"", "--endpoints $SELF --cacert other.crt", "no trusted CA"},
		{"", "--endpoints https://$SELF --insecure-skip-tls-verify=false", "no trusted CA"},
		{"", "--endpoints $MUTUAL --cacert other.crt $CLIENT", "no trusted CA"},
		{"", "--endpoints $MUTUAL --cacert ca.crt", "--cert"},
		{"", "--endpoints $MUTUAL --cacert ca.crt --cert other.crt --key other.key", "--cert"},
		{"", "--endpoints $MUTUAL --cacert ca.crt --cert sec1.crt --key p521.key", "does not belong"},
		{"", "--endpoints $MUTUAL --cacert ca.crt --cert sec1.crt --key locked.key", "passphrase"},
		{"", "--endpoints $MUTUAL --cacert ca.crt --cert sec1.key --key sec1.crt", "not in PEM form"},
		{"", "--endpoints $MUTUAL --cacert ca.crt --cert sec1.der --key sec1.key", "not in PEM form"},
		{"", "--endpoints https://$PLAIN --cacert ca.crt", "cannot read etcd: https://"},

		{"HTTPS_PROXY=http://$CLOSED HTTP_PROXY=http://$CLOSED", "--endpoints $PLAIN", ""},
		{"HTTPS_PROXY=$PROXY NO_PROXY=example.test,", "--endpoints etcd.test:1", ""},
		{"https_proxy=$PROXY", "--endpoints etcd.test:2 --cacert ca.crt $CLIENT", ""},
		{"HTTPS_PROXY=$PROXY", "--endpoints wrong.test:2 --cacert ca.crt $CLIENT", "another name"},
		{"HTTPS_PROXY=$OPEN_PROXY", "--endpoints 0.0.0.0:${CLOSED#*:}", "the proxy in HTTPS_PROXY failed"},
	} {
		compare(c[0], c[1], c[2])
	}
	// Unlike etcdctl, audit goes on without a proxy that fails. 0.0.0.0 is this host, but is not exempt.
	for _, proxy := range []string{"$OPEN_PROXY", "socks5://$CLOSED"} {
		output, err := shell(variables, "HTTPS_PROXY="+proxy+" "+harness.PluginBinary(t)+" audit --dial-timeout=1m --endpoints 0.0.0.0:${PLAIN#*:}")
		if err != nil || !strings.Contains(output, "reached") || !strings.Contains(output, "trying without it") {
			t.Errorf("with %s: %s", proxy, output)
		}
	}

	client := connectEtcd(t, clientv3.Config{Endpoints: []string{guarded}})
	done := func(_ any, err error) { harness.Must(t, err) }
	done(client.UserAdd(t.Context(), "root", "pass:word"))
	done(client.UserGrantRole(t.Context(), "root", "root"))
	done(client.AuthEnable(t.Context()))
	login, err := client.Authenticate(t.Context(), "root", "pass:word")
	harness.Must(t, err)
	compare("", "--endpoints $GUARDED --user root:pass:word --password=", "")
	compare("", "--endpoints $GUARDED --auth-jwt-token "+login.Token, "")
	compare("", "--endpoints $GUARDED --user root:wrong", "invalid user ID or password")
}

// tunnelTo is a proxy that needs a password, and knows only these addresses.
func tunnelTo(addresses map[string]string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		r.Header.Set("Authorization", r.Header.Get("Proxy-Authorization"))
		if _, password, _ := r.BasicAuth(); password != "p@ss" || r.Method != http.MethodConnect {
			w.WriteHeader(http.StatusProxyAuthRequired)
			return
		}
		server, err := net.Dial("tcp", addresses[r.Host])
		if err != nil {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		defer server.Close()
		client, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		defer client.Close()
		fmt.Fprint(client, "HTTP/1.1 200 OK\r\n\r\n")
		go func() {
			_, _ = io.Copy(server, client)
			server.Close()
		}()
		_, _ = io.Copy(client, server)
	}
}

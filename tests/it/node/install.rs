//! `install --files-only`. hack/nodes runs the rest of the command, and gives its files to API servers.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::{manifest, yaml};
use crate::support::*;

const POD: &str = "etc/kubernetes/manifests/kube-apiserver.yaml";
const PLUGIN: &str = "etc/kubernetes/manifests/kube-cloudkms.yaml";
const CONFIG: &str = "etc/kubernetes/encryption/config.yaml";
const FLAG: &str = "--encryption-provider-config=/etc/kubernetes/encryption/config.yaml";
const LOCAL: &str = r#"{"kind": "EncryptionConfiguration", "apiVersion": "apiserver.config.k8s.io/v1",
  "resources": [{"resources": ["secrets"], "providers": [
    {"aescbc": {"keys": [{"name": "old", "secret": "c2VjcmV0IGlzIHNlY3VyZQ=="}]}}]}]}"#;

/// Each file's name and text.
type Files<'a> = &'a [(&'a str, &'a str)];

struct Root(tempfile::TempDir);

impl Root {
    fn with(files: Files) -> Self {
        let root = Self(tempfile::tempdir().unwrap());
        for (name, text) in files {
            fs::create_dir_all(root.path(name).parent().unwrap()).unwrap();
            fs::write(root.path(name), text).unwrap();
        }
        root
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn document(&self, name: &str) -> Value {
        yaml(&fs::read_to_string(self.path(name)).unwrap())
    }

    fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        fn below(path: &Path) -> Vec<(PathBuf, Vec<u8>)> {
            let entries =
                fs::read_dir(path).into_iter().flatten().flat_map(|it| below(&it.unwrap().path()));
            entries.chain([(path.to_owned(), fs::read(path).unwrap_or_default())]).collect()
        }
        below(self.0.path()).into_iter().collect()
    }

    fn install(&self, flags: &[&str]) -> Ran {
        run(command().args(["install", "--files-only", "--root"]).arg(self.0.path()).args(flags))
    }

    /// Also asserts that a second run changes nothing.
    #[track_caller]
    fn installs(&self, flags: &[&str]) {
        let ran = self.install(flags);
        assert_eq!(ran.code, 0, "{ran:?}");
        let files = self.files();
        assert_eq!((self.install(flags).code, self.files()), (0, files));
    }

    #[track_caller]
    fn rejects(&self, flags: &[&str], why: &str) {
        let (files, ran) = (self.files(), self.install(flags));
        assert_contains(&ran.stderr, why);
        assert!(ran.code != 0 && self.files() == files, "{ran:?}");
    }
}

/// A pod with all of /etc/kubernetes mounted.
fn pod(command: &[&str]) -> String {
    let mounts = [json!({"name": "etc", "mountPath": "/etc/kubernetes"})];
    let container = json!({"name": "kube-apiserver", "command": command, "volumeMounts": mounts});
    let volumes = [json!({"name": "etc", "hostPath": {"path": "/etc/kubernetes"}})];
    format!("{:#}", json!({"kind": "Pod", "spec": {"containers": [container], "volumes": volumes}}))
}

#[test]
fn what_cannot_be_edited_safely_is_left_as_it_is() {
    let (plain, flagged) = (pod(&["kube-apiserver"]), pod(&["kube-apiserver", FLAG]));
    let provider =
        |kms: &str| LOCAL.replace("{\"aescbc\"", &format!("{{\"kms\": {kms}}}, {{\"aescbc\""));
    let v1 = provider(r#"{"name": "a", "endpoint": "unix:///var/run/kmsplugin/socket.sock"}"#);
    let elsewhere =
        provider(r#"{"apiVersion": "v2", "name": "kube-cloudkms", "endpoint": "unix:///b"}"#);
    let gated = pod(&["kube-apiserver", FLAG, "--feature-gates=KMSv1=true"]);
    let sidecar = plain.replace(
        "\"containers\": [",
        &format!("\"containers\": [{{\"args\": [\"--key-uri={KEY}\"]}},"),
    );
    let not_root =
        plain.replace("\"containers\"", "\"securityContext\": {\"runAsUser\": 7}, \"containers\"");
    let octal = "spec:\n  containers: [{name: kube-apiserver}]\n  priority: 010\n";
    let cases: [(Files, &str, &str); 14] = [
        (&[(POD, &pod(&["sh", "-c", "kube-apiserver --v=1"]))], "read", "a shell script starts"),
        (&[(POD, &pod(&["kube-apiserver", FLAG, FLAG])), (CONFIG, LOCAL)], "read", "twice"),
        (
            &[(POD, &pod(&["kube-apiserver", "--encryption-provider-config=/a"]))],
            "read",
            "not mounted",
        ),
        (&[(POD, &flagged)], "read", "it is missing"),
        (&[(POD, &flagged), (CONFIG, &LOCAL.replace("keys", "key"))], "read", "a field other than"),
        (&[(POD, &gated), (CONFIG, &v1)], "read", "KMS v1"),
        (&[(POD, &flagged), (CONFIG, &elsewhere)], "read", "is on another socket"),
        (&[(POD, &flagged), (CONFIG, LOCAL)], "only", "drop aescbc:old"),
        (&[(POD, &plain)], "only", "drop identity"),
        (&[(POD, &plain), (&format!("{POD}.bak"), &flagged)], "read", "the kubelet may run"),
        (&[(POD, &plain), ("var/lib/rancher/k3s/server/token", "")], "read", "more than one"),
        (&[(POD, &sidecar)], "read", "a pod of its own"),
        (&[(POD, &not_root)], "read", "--socket-group=0 --socket-mode=0660"),
        (&[(POD, octal)], "read", "write 010 in decimal"),
    ];
    for (files, stage, why) in cases {
        Root::with(files).rejects(&["--key-uri", KEY, "--image=a", "--stage", stage], why);
    }

    let (root, outside) = (Root::with(&[]), Root::with(&[]));
    symlink(outside.0.path(), root.path("etc")).unwrap();
    root.rejects(&["--key-uri", KEY, "--image=a", "--stage=read"], "a link leads out of --root");
}

#[test]
fn a_later_run_keeps_what_it_is_not_given() {
    let root = Root::with(&[]);
    let flags = [
        "--key-uri",
        KEY,
        "--key-suffix=a $b %c \"d\"",
        "--env=A=$b%c",
        "--mount=/etc/t",
        "--credentials-file=/etc/c.json",
    ];
    root.installs(&[&flags[..], &["--image=a", "--stage=read"]].concat());
    root.installs(&["--image=b", "--stage=write"]);
    let expected = manifest(&[&flags[..], &["--image=b"]].concat());
    assert_eq!(fs::read_to_string(root.path(PLUGIN)).unwrap(), expected);
    root.rejects(&["--key-uri", OTHER_KEY, "--stage=write"], &format!("drop {KEY}"));

    let unit = root.path("etc/systemd/system/kube-cloudkms.service");
    root.installs(&["--systemd", "--stage=write"]);
    root.installs(&["--log-level=debug", "--stage=write"]);
    let expected = manifest(&[&flags[..], &["systemd", "--log-level=debug"]].concat());
    assert_eq!(fs::read_to_string(unit).unwrap(), expected);
    assert!(!root.path(PLUGIN).exists());
    assert!(
        root.path("etc/systemd/system/multi-user.target.wants/kube-cloudkms.service").is_symlink()
    );
}

#[test]
fn a_file_keeps_its_mode_its_link_and_its_format_and_gets_a_private_backup() {
    let root = Root::with(&[
        (POD, &pod(&["kube-apiserver", FLAG])),
        ("etc/kubernetes/encryption/v1", LOCAL),
    ]);
    symlink("v1", root.path(CONFIG)).unwrap();
    fs::set_permissions(root.path(CONFIG), fs::Permissions::from_mode(0o640)).unwrap();
    root.installs(&["--key-uri", KEY, "--image=a", "--stage=read"]);

    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    let config: Value = serde_json::from_slice(&fs::read(root.path(CONFIG)).unwrap()).unwrap();
    assert_eq!(config["resources"][0]["providers"][0], yaml(LOCAL)["resources"][0]["providers"][0]);
    assert!(root.path(CONFIG).is_symlink() && mode(&root.path(CONFIG)) == 0o640);
    let (backup, _) = root.files().into_iter().find(|(_, text)| text == LOCAL.as_bytes()).unwrap();
    assert!(
        backup.starts_with(root.path("etc/kubernetes/kube-cloudkms")) && mode(&backup) == 0o600
    );
    assert_eq!(fs::read_dir(root.path("etc/kubernetes/manifests")).unwrap().count(), 2);
}

#[test]
fn a_joining_node_keeps_the_file_of_a_member() {
    let file =
        manifest(&["encryption-config", "--identity=none", "--provider-name=a", "--resources=*.*"]);
    let root = Root::with(&[("etc/enc/a.yaml", &file)]);
    root.installs(&[
        "--key-uri",
        KEY,
        "--image=a",
        "--stage=only",
        "--encryption-config=/etc/enc/a.yaml",
    ]);
    assert_eq!(fs::read_to_string(root.path("etc/enc/a.yaml")).unwrap(), file);
    assert!(root.path(PLUGIN).exists() && !root.path(CONFIG).exists());
}

#[test]
fn rke2_gets_a_copy_of_its_file_and_a_drop_in() {
    let settings = "data-dir: /data\nkube-apiserver-extra-mount: /run/a:/var/run/kmsplugin\n";
    let own = "data/server/cred/encryption-config.json";
    let root = Root::with(&[("etc/rancher/rke2/config.yaml", settings), (own, LOCAL)]);
    root.installs(&["--key-uri", KEY, "--systemd", "--stage=write"]);
    assert_eq!(
        root.document("etc/rancher/rke2/config.yaml.d/zz-kube-cloudkms.yaml"),
        json!({
            "kube-apiserver-arg+": [&FLAG[2..]],
            "kube-apiserver-extra-mount+": ["/etc/kubernetes/encryption:/etc/kubernetes/encryption:ro"],
        })
    );
    let providers = &root.document(CONFIG)["resources"][0]["providers"];
    assert_eq!(providers[0]["kms"]["name"], "kube-cloudkms");
    assert_eq!(providers[1], yaml(LOCAL)["resources"][0]["providers"][0]);
    assert_eq!(fs::read_to_string(root.path(own)).unwrap(), LOCAL);
}

#[test]
fn a_name_that_may_encrypt_nothing_gets_a_warning() {
    let config = LOCAL.replace(r#"["secrets"]"#, r#"["secrets", "cm", "pandas.exmaple.com"]"#);
    let root = Root::with(&[(POD, &pod(&["kube-apiserver", FLAG])), (CONFIG, &config)]);
    let ran = root.install(&["--key-uri", KEY, "--image=a:1", "--stage=read"]);
    assert_contains(&ran.stdout, r#"nothing by the name "cm"; its full name is configmaps"#);
    assert_contains(&ran.stdout, "pandas.exmaple.com is not built in");
    assert_eq!((ran.code, ran.stdout.matches("warning").count()), (0, 2));
}

#[test]
fn only_the_first_run_copies_the_shells_proxy_and_later_ones_say_so() {
    let root = Root::with(&[]);
    let with = |name: &str| {
        let mut install = command();
        install.args(["install", "--files-only", "--stage=read", "--image=a:1", "--key-uri", KEY]);
        run(install.arg("--root").arg(root.path("")).env(name, "http://127.0.0.1:9")).stdout
    };
    assert_contains(&with("HTTPS_PROXY"), "HTTPS_PROXY is copied from this shell");
    let files = root.files();
    assert!(!with("HTTPS_PROXY").contains("HTTPS_PROXY"));
    assert_contains(&with("HTTP_PROXY"), "HTTP_PROXY is left out, since the installed plugin");
    assert_eq!(root.files(), files);
}

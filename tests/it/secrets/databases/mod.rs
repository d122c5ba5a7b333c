//! `secret rotate` on real database servers. `hack/databases/run.sh` runs these tests, each of which
//! shares one server among all of its cases.

mod case;
mod lockout;
mod proxy;
mod server;

use cloud_emulator::VersionState::{Disabled, Enabled};
use nix::unistd::{User, geteuid};
use serde_json::json;

use self::case::{Case, FIRST_PASSWORD, MASTER_PASSWORD, Mode};
use self::server::{Engine, MASTER_USER, Server};
use super::payloads::{MASTER, add_master, newest};
use super::{Running, SECRET, put_config_in_bucket, secret_command, version};
use crate::support::assert_contains;

const RETIRE: [&str; 2] = ["--retire-only", "--disable-after=1ns"];

#[tokio::test]
#[ignore = "needs PostgreSQL: run hack/databases/run.sh"]
async fn postgresql() {
    let server = &Server::start(Engine::Postgresql).await;
    server.create_user(MASTER_USER, MASTER_PASSWORD).await;
    server.sql("ALTER ROLE master CREATEROLE").await;
    on_every_engine(server).await;
    a_user_who_begins_in_another_role_changes_their_own_password(server).await;
    a_master_serves_a_user_who_cannot_log_in_from_here(server).await;
    the_example_program_rotates(server).await;
    assert_contains(&server.log(), "ALTER ROLE SESSION_USER PASSWORD 'SCRAM-SHA-256$");
}

#[tokio::test]
#[ignore = "needs MySQL: run hack/databases/run.sh"]
async fn mysql() {
    let server = &start_with_master(Engine::Mysql).await;
    on_every_engine(server).await;
    a_master_changes_the_account_of_one_host(server).await;
    for mode in [Mode::Dual, Mode::DualByMaster] {
        a_cached_password_works_until_it_is_retired(server, mode).await;
    }
    lockout::a_kill_at_any_step(server, Mode::Dual).await;
    lockout::a_lost_statement_or_reply(server, Mode::DualByMaster).await;

    let case = Case::new(server, Mode::Own).await;
    server.sql(&format!("ALTER USER {} PASSWORD REQUIRE CURRENT", case.user)).await;
    case.rotate(&[]).await;
}

#[tokio::test]
#[ignore = "needs MariaDB: run hack/databases/run.sh"]
async fn mariadb() {
    let server = &start_with_master(Engine::Mariadb).await;
    on_every_engine(server).await;
    a_master_changes_the_account_of_one_host(server).await;
    let case = Case::new(server, Mode::DualByMaster).await;
    assert_contains(&case.fails(&[]).await, "MariaDB has no `dual_password`");
    assert_eq!(case.versions(), 0);
}

async fn start_with_master(engine: Engine) -> Server {
    let server = Server::start(engine).await;
    server.create_user(MASTER_USER, MASTER_PASSWORD).await;
    server.sql("GRANT CREATE USER ON *.* TO master").await;
    server.sql("SET GLOBAL init_connect = 'SET NAMES gbk'").await;
    server
}

async fn on_every_engine(server: &Server) {
    a_secret_that_is_set_up_for_python_rotates(server).await;
    for mode in [Mode::Own, Mode::Master] {
        names_stay_text(server, mode).await;
        lockout::a_kill_at_any_step(server, mode).await;
        lockout::a_lost_statement_or_reply(server, mode).await;
        lockout::a_statement_that_outlives_its_run(server, mode).await;
        lockout::two_runs_at_once(server, mode).await;
        lockout::disabling_a_version_does_not_bring_its_password_back(server, mode).await;
    }
    lockout::a_kill_at_any_step(server, Mode::Alternate).await;
    lockout::a_stalled_retirement(server).await;
    a_cached_password_works_until_it_is_retired(server, Mode::Alternate).await;
    a_change_that_the_server_rejects_leaves_readers_the_old_password(server).await;
    tls_verifies_the_server(server).await;
    a_socket_serves_only_if_it_asks_for_the_password(server).await;
}

/// The configs have the shape of those in the tests of gcp-secretmanager-cache, with no engine.
async fn a_secret_that_is_set_up_for_python_rotates(server: &Server) {
    let mut case = Case::new(server, Mode::Own).await;
    let mut properties = json!({"host": "127.0.0.1", "port": server.port});
    if server.engine == Engine::Postgresql {
        properties["dbname"] = "postgres".into();
    }
    let initial = json!({"user": case.user, "password": FIRST_PASSWORD});
    let config = json!({"server_properties": properties, "initial_secret": initial});
    case.cloud.set_secret_annotation(SECRET, "config", "{}");
    put_config_in_bucket(&case.cloud, &config.to_string());
    let (first, second) = (case.rotate(&[]).await, case.rotate(&[]).await);
    assert_eq!(second, json!({"user": case.user, "password": second["password"]}));
    assert!(!case.works(&initial).await && !case.works(&first).await);
    case.rotate(&RETIRE).await;
    assert_eq!(case.cloud.secret_versions(SECRET), [Disabled, Enabled]);

    // The master is named by the variable, the user by the label, and the server by a connstring.
    let connstring = "host={host} port={port} dbname=postgres user={user} password={password}";
    case.config =
        json!({"server_properties": properties, "connstring": connstring, "user": "other"});
    case.configure(json!({}));
    case.cloud.set_secret_label(SECRET, "user", &case.user);
    add_master(&case.cloud, MASTER_USER, MASTER_PASSWORD);
    let address = format!("127.0.0.1:{}", server.port);
    let flags = ["rotate", SECRET, "--allow-master", SECRET, MASTER, &address, &case.user];
    let running =
        Running::spawn(secret_command(&case.cloud, &flags).env("DBMASTER_SECRET", MASTER));
    assert_ne!(case.succeeds(running).await, second);
}

async fn names_stay_text(server: &Server, mode: Mode) {
    for suffix in [r#"A'"`\;-- "#, "中`@`%", r"\' OR 1#é"] {
        let mut case = Case::named(server, mode, &format!("{suffix}x")).await;
        if mode == Mode::Master && server.engine != Engine::Postgresql && suffix.contains('@') {
            case.configure(json!({"user_host": "%"}));
            case.allow(&format!("{}@%", case.user));
        }
        assert_eq!(case.rotate(&[]).await["user"], case.user);
        assert!(!server.logs_in(&case.user, FIRST_PASSWORD).await);
    }
}

async fn a_cached_password_works_until_it_is_retired(server: &Server, mode: Mode) {
    let case = Case::new(server, mode).await;
    let first = case.store_first();
    let second = case.rotate(&[]).await;
    case.rotate(&["--retire-only"]).await;
    assert!(case.works(&first).await);
    assert_eq!(first["user"] != second["user"], mode == Mode::Alternate);

    // Readers go back to the first password, so it is the one that the next change must keep.
    case.cloud.disable_secret_version(&version(3));
    assert_eq!(newest(&case.cloud)["password"], first["password"]);
    let third = case.rotate(&[]).await;
    assert!(case.works(&first).await && !case.works(&second).await);
    case.rotate(&[]).await;
    assert!(case.works(&third).await && !case.works(&first).await);
    case.rotate(&RETIRE).await;
    assert!(!case.works(&third).await);

    // An old password that a person has stored again is in use, and must not be ended.
    let (old, new) = (newest(&case.cloud), case.rotate(&[]).await);
    case.cloud.add_secret_version(SECRET, old.to_string());
    assert_eq!(case.rotate(&RETIRE).await, old);
    assert_ne!(case.rotate(&[]).await, new);
    assert!(case.works(&old).await);
}

async fn a_change_that_the_server_rejects_leaves_readers_the_old_password(server: &Server) {
    server.create_user("powerless", "powerless' password").await;
    for mode in [Mode::Master, Mode::Alternate] {
        let case = Case::new(server, mode).await;
        let first = case.store_first();
        let powerless = json!({"user": "powerless", "password": "powerless' password"});
        let powerless = case.cloud.add_secret_version(MASTER, powerless.to_string());
        let error = case.fails(&[]).await;
        assert!(error.contains("denied") || error.contains("must have"), "{error}");
        assert!(newest(&case.cloud)["password"] == first["password"] && case.works(&first).await);
        let versions = match (server.engine, mode) {
            (Engine::Postgresql, _) => &[Enabled][..],
            (_, Mode::Master) => &[Enabled, Disabled, Enabled],
            _ => &[Enabled, Enabled],
        };
        assert_eq!(case.cloud.secret_versions(SECRET), versions);
        case.cloud.disable_secret_version(&powerless);
        assert_ne!(case.rotate(&[]).await["password"], first["password"]);
    }
}

async fn tls_verifies_the_server(server: &Server) {
    let mut case = Case::new(server, Mode::Own).await;
    let [ca, other] =
        ["ca.pem", "other-ca.pem"].map(|name| server.path(name).display().to_string());
    let at = |host: &str, sslmode: &str, root: &str| {
        let port = server.port;
        json!({"server_properties":
            {"host": host, "port": port, "dbname": "postgres", "sslmode": sslmode, "sslrootcert": root}})
    };
    if server.engine != Engine::Postgresql {
        server.sql("SET GLOBAL require_secure_transport = ON").await;
    }
    let address = format!("localhost:{}", server.port);
    add_master(&case.cloud, MASTER_USER, MASTER_PASSWORD);
    let user = case.user.clone();
    let master = ["--allow-master", SECRET, MASTER, &address, &user];
    for (config, flags, problem) in [
        (at("localhost", "disable", &ca), &["--database-ca", &other][..], "no trusted CA"),
        (at("127.0.0.1", "verify-ca", ""), &["--database-ca", &ca], "for another name"),
        (at("localhost", "require", ""), &[], "no trusted CA"),
        (at("localhost", "require", &ca), &master, "no trusted CA"),
    ] {
        case.configure(config);
        assert_contains(&case.fails(flags).await, problem);
        assert_eq!(case.versions(), 0);
    }
    case.configure(at("localhost", "verify-full", &ca));
    case.start(&[]).succeeds().await;
    case.configure(at("localhost", "disable", ""));
    case.start(&[&master[..], &["--database-ca", &ca]].concat()).succeeds().await;
    if server.engine != Engine::Postgresql {
        server.sql("SET GLOBAL require_secure_transport = OFF").await;
    }
    assert!(case.versions() == 2 && case.works(&newest(&case.cloud)).await);
}

async fn a_socket_serves_only_if_it_asks_for_the_password(server: &Server) {
    let mut case = Case::new(server, Mode::Own).await;
    let (properties, socket) = match server.engine {
        Engine::Postgresql => (
            json!({"host": server.path(""), "port": server.port, "dbname": "postgres"}),
            server.path(&format!(".s.PGSQL.{}", server.port)),
        ),
        _ => (json!({"unix_socket": server.path("socket")}), server.path("socket")),
    };
    case.configure(json!({"engine": null, "server_properties": properties}));
    add_master(&case.cloud, MASTER_USER, MASTER_PASSWORD);
    case.rotate(&["--allow-master", SECRET, MASTER, socket.to_str().unwrap(), &case.user]).await;

    // Here the server takes the rotator for any user, so a config could name anyone.
    let mut case = Case::new(server, Mode::Own).await;
    if server.engine == Engine::Mariadb {
        case.user = User::from_uid(geteuid()).unwrap().unwrap().name;
        let account = format!("'{}'@localhost", case.user);
        server.sql(&format!("GRANT USAGE ON *.* TO {account} IDENTIFIED VIA unix_socket")).await;
    }
    let guess = json!({"user": case.user, "password": "a guess"});
    case.configure(json!({"server_properties": properties, "initial_secret": guess}));
    let problem =
        if server.engine == Engine::Mysql { "nor the config's" } else { "without a password" };
    assert_contains(&case.fails(&[]).await, problem);
    assert_eq!(case.versions(), 0);
}

async fn a_master_changes_the_account_of_one_host(server: &Server) {
    let mut case = Case::new(server, Mode::Master).await;
    let user = case.user.clone();
    server.sql(&format!("CREATE USER {user}@'127.0.0.%' IDENTIFIED BY 'nearby one'")).await;
    case.cloud
        .add_secret_version(SECRET, json!({"user": user, "password": "nearby one"}).to_string());
    assert_contains(&case.fails(&[]).await, "set `user_host`");
    case.configure(json!({"user_host": "127.0.0.%"}));
    case.allow(&format!("{user}@127.0.0.%"));
    case.rotate(&[]).await;
    server.sql(&format!("DROP USER {user}@'127.0.0.%'")).await;
    assert!(server.logs_in(&user, FIRST_PASSWORD).await);
}

async fn a_user_who_begins_in_another_role_changes_their_own_password(server: &Server) {
    let case = Case::new(server, Mode::Own).await;
    let user = &case.user;
    server
        .sql(&format!(
            "CREATE ROLE owner; GRANT owner TO {user}; ALTER ROLE {user} SET role = owner; \
         ALTER ROLE {user} SET default_transaction_read_only = on"
        ))
        .await;
    case.rotate(&[]).await;
}

async fn a_master_serves_a_user_who_cannot_log_in_from_here(server: &Server) {
    let mut case = Case::new(server, Mode::Master).await;
    server.sql(&format!("ALTER ROLE {} RENAME TO elsewhere", case.user)).await;
    case.configure(json!({"initial_secret": {"user": "elsewhere"}}));
    case.allow("elsewhere");
    for _ in 0..2 {
        let report = String::from_utf8(case.start(&["--output=json"]).succeeds().await).unwrap();
        assert_contains(&report, "it does not log in from here");
    }
    case.start(&RETIRE).succeeds().await;
    assert_eq!(case.cloud.secret_versions(SECRET), [Disabled, Enabled]);
    server.sql(&format!("ALTER ROLE elsewhere RENAME TO {}", case.user)).await;
    assert!(server.logs_in(&case.user, newest(&case.cloud)["password"].as_str().unwrap()).await);
}

async fn the_example_program_rotates(server: &Server) {
    let kind =
        concat!("--kind=database-api=", env!("CARGO_MANIFEST_DIR"), "/examples/dbapi_kind.py");
    for mode in [Mode::Own, Mode::Master] {
        let case = Case::named(server, mode, "'\"%").await;
        for more in [&[][..], &[], &RETIRE] {
            let mut command = secret_command(&case.cloud, &["rotate", SECRET, kind]);
            // Debian's Python has Debian's psycopg2.
            command.args(&case.flags).args(more).env("PATH", "/usr/bin");
            case.succeeds(Running::spawn(&mut command)).await;
        }
        assert_eq!(case.cloud.secret_versions(SECRET), [Disabled, Enabled]);
        assert!(!server.logs_in(&case.user, FIRST_PASSWORD).await);
    }

    // The rotator's own ways into the server do not stand in for the user's password.
    let mut case = Case::new(server, Mode::Own).await;
    for (host, password, problem) in [
        (json!("127.0.0.1"), "", "no version logs in"),
        (json!(server.path("")), "a guess", "without a password"),
    ] {
        case.configure(json!({
            "server_properties": {"host": host, "port": server.port, "dbname": "postgres"},
            "initial_secret": {"user": case.user, "password": password},
        }));
        let mut command = secret_command(&case.cloud, &["rotate", SECRET, kind]);
        command.env("PATH", "/usr/bin").env("PGPASSWORD", FIRST_PASSWORD);
        assert_contains(&Running::spawn(&mut command).fails().await, problem);
        assert_eq!(case.versions(), 0);
    }
}

//! A real database server on loopback, in a directory of its own.

use std::fs::{self, File};
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};

use cloud_emulator::Emulator;
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, OptsBuilder};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};
use tempfile::TempDir;
use tokio_postgres::NoTls;

use crate::support::{Node, isolated, run, until};

/// Must be the first user to be created.
pub const MASTER_USER: &str = "master";

/// PostgreSQL does not run as root.
const NOBODY: u32 = 65534;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Engine {
    Postgresql,
    Mysql,
    Mariadb,
}

pub struct Server {
    pub engine: Engine,
    pub port: u16,
    child: Child,
    dir: TempDir,
}

impl Server {
    /// Its certificate is for `localhost`, and is signed by `ca.pem` and not by `other-ca.pem`.
    pub async fn start(engine: Engine) -> Self {
        let (dir, port) = (TempDir::new().unwrap(), Node::new(&Emulator::start()).port);
        let owner = geteuid().is_root().then_some(NOBODY);
        chown(dir.path(), owner, owner).unwrap();
        // In a line, `@` stands for the directory.
        let command = |program: &str, line: &str| {
            let mut command = isolated(Command::new(program));
            let line = line.replace('@', dir.path().to_str().unwrap());
            command.args(line.split_whitespace()).current_dir(dir.path());
            // MySQL runs as root if told to, and nobody else may be able to reach its programs.
            if let (Some(id), Engine::Postgresql) = (owner, engine) {
                command.uid(id).gid(id);
            }
            command
        };
        let prepare = |program: &str, line: &str| {
            let ran = run(&mut command(program, line));
            assert_eq!(ran.code, 0, "{ran:?}");
        };
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        for name in ["ca", "other-ca"] {
            prepare(
                "openssl",
                &format!("{request} -subj /CN={name} -keyout {name}.key -out {name}.pem"),
            );
        }
        prepare(
            "openssl",
            &format!(
                "{request} -subj /CN=localhost -keyout tls.key -out tls.pem -CA ca.pem -CAkey ca.key \
             -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE"
            ),
        );

        let user = if owner.is_some() { "--user=root" } else { "" };
        if engine != Engine::Postgresql {
            chown(dir.path(), Some(geteuid().as_raw()), None).unwrap();
        }
        let data = format!(
            "--no-defaults {user} --datadir=@/data --tmpdir=@ --innodb-flush-log-at-trx-commit=0"
        );
        // The character set and the mode are those in which quoting goes wrong most easily.
        let serve = format!(
            "{data} --bind-address=127.0.0.1 --port={port} --socket=@/socket --pid-file=@/pid \
             --skip-name-resolve --skip-log-bin --performance-schema=off --ssl-cert=@/tls.pem \
             --ssl-key=@/tls.key --character-set-server=gbk --sql-mode=ANSI_QUOTES"
        );
        let mut serve = match engine {
            Engine::Postgresql => {
                prepare(
                    &program("POSTGRESQL_BIN", "initdb"),
                    "-D data -U root -E UTF8 --no-sync -A reject",
                );
                let rules = "local all all trust\nhost all elsewhere 127.0.0.1/32 reject\n\
                             host all all 127.0.0.1/32 scram-sha-256\n";
                fs::write(dir.path().join("data/pg_hba.conf"), rules).unwrap();
                command(
                    &program("POSTGRESQL_BIN", "postgres"),
                    &format!(
                        "-D data -h 127.0.0.1 -p {port} -k @ -F --log_statement=all --ssl=on \
                     --ssl_cert_file=@/tls.pem --ssl_key_file=@/tls.key --standard_conforming_strings=off"
                    ),
                )
            }
            Engine::Mysql => {
                prepare(&program("MYSQL_BIN", "mysqld"), &format!("{data} --initialize-insecure"));
                command(&program("MYSQL_BIN", "mysqld"), &format!("{serve} --mysqlx=off"))
            }
            Engine::Mariadb => {
                let flags =
                    "--skip-test-db --skip-name-resolve --auth-root-authentication-method=normal";
                prepare("/usr/bin/mariadb-install-db", &format!("{data} {flags}"));
                command("/usr/sbin/mariadbd", &serve)
            }
        };
        let log = File::create(dir.path().join("log")).unwrap();
        let child = serve.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap();
        let mut server = Self { engine, port, child, dir };
        until("the server to start", async || {
            assert_eq!(server.child.try_wait().unwrap(), None, "{}", server.log());
            server.try_sql("SELECT 1").await.is_ok()
        })
        .await;
        server
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("log")).unwrap()).into()
    }

    /// Runs statements as the administrator.
    pub async fn sql(&self, statements: &str) {
        self.try_sql(statements).await.unwrap_or_else(|error| panic!("{statements}: {error}"));
    }

    /// Creates a user, who in MySQL may come from any host.
    pub async fn create_user(&self, user: &str, password: &str) {
        let quote = |text: &str| text.replace('\\', r"\\").replace('\'', "''");
        self.sql(&match self.engine {
            Engine::Postgresql => {
                // The statement log must hold no password of the tests' own making either.
                let verifier = postgres_protocol::password::scram_sha_256(password.as_bytes());
                let admin = if user == MASTER_USER { "" } else { "ADMIN master" };
                format!(
                    "CREATE USER \"{}\" PASSWORD '{verifier}' {admin}",
                    user.replace('"', "\"\"")
                )
            }
            _ => format!("CREATE USER '{}' IDENTIFIED BY '{}'", quote(user), quote(password)),
        })
        .await;
    }

    /// Whether the password is accepted. Any other failure fails the test.
    pub async fn logs_in(&self, user: &str, password: &str) -> bool {
        if self.engine == Engine::Postgresql {
            let mut config = tokio_postgres::Config::new();
            config
                .host("127.0.0.1")
                .port(self.port)
                .dbname("postgres")
                .user(user)
                .password(password);
            let Err(error) = config.connect(NoTls).await else { return true };
            assert_eq!(error.code().map(|code| code.code()), Some("28P01"), "{error:?}");
            return false;
        }
        let options = OptsBuilder::default().ip_or_hostname("127.0.0.1").tcp_port(self.port);
        match Conn::new(options.prefer_socket(false).user(Some(user)).pass(Some(password))).await {
            Ok(connection) => connection.disconnect().await.is_ok(),
            Err(mysql_async::Error::Server(error)) if error.code == 1045 => false,
            Err(error) => panic!("{error}"),
        }
    }

    async fn try_sql(&self, statements: &str) -> Result<(), String> {
        if self.engine == Engine::Postgresql {
            let mut config = tokio_postgres::Config::new();
            config.host_path(self.dir.path()).port(self.port).dbname("postgres").user("root");
            let (client, connection) =
                config.connect(NoTls).await.map_err(|it| format!("{it:?}"))?;
            tokio::spawn(connection);
            return client.batch_execute(statements).await.map_err(|it| format!("{it:?}"));
        }
        let options =
            OptsBuilder::default().socket(self.path("socket").to_str()).user(Some("root"));
        let mut connection = Conn::new(options).await.map_err(|it| it.to_string())?;
        for statement in ["SET NAMES utf8mb4", statements] {
            connection.query_drop(statement).await.map_err(|it| it.to_string())?;
        }
        connection.disconnect().await.map_err(|it| it.to_string())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // PostgreSQL must end its own children, and free its shared memory.
        let signal =
            if self.engine == Engine::Postgresql { Signal::SIGQUIT } else { Signal::SIGKILL };
        if let Ok(None) = self.child.try_wait() {
            let _ = kill(Pid::from_raw(self.child.id() as i32), signal);
            let _ = self.child.wait();
        }
    }
}

fn program(variable: &str, name: &str) -> String {
    let directory = std::env::var(variable).expect("run these tests through hack/databases/run.sh");
    format!("{directory}/{name}")
}

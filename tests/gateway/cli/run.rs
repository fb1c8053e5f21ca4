//! Runs one command to its end.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;

use crate::harness::{Gateway, OPERATOR_TOKEN, PATIENCE, Process, StoreKind, Tenant, keygate};

/// A shell: its variables, and a folder to work in.
pub struct Shell {
    variables: Vec<(String, String)>,
    folder: TempDir,
}

impl Shell {
    pub fn new() -> Self {
        Self { variables: Vec::new(), folder: TempDir::new().unwrap() }
    }

    pub fn at(gateway: &Gateway) -> Self {
        Self::new().env("KEYGATE_ADMIN_URL", &format!("http://{}", gateway.address("admin")))
    }

    pub fn operator(gateway: &Gateway) -> Self {
        Self::at(gateway).env("KEYGATE_OPERATOR_TOKEN", OPERATOR_TOKEN)
    }

    pub fn admin(gateway: &Gateway, tenant: &Tenant) -> Self {
        Self::at(gateway).env("KEYGATE_TOKEN", &tenant.admin.secret)
    }

    /// The operator, acting in a new tenant.
    pub async fn importer(gateway: &Gateway) -> Self {
        Self::operator(gateway).env("KEYGATE_TENANT", &gateway.tenant().await.id)
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let file = self.folder.path().join(name);
        std::fs::write(&file, contents).unwrap();
        file
    }

    /// `line` is split at spaces.
    pub async fn run(&self, line: &str) -> Ran {
        self.pipe("", line).await
    }

    pub async fn pipe(&self, input: &str, line: &str) -> Ran {
        let mut command = keygate();
        command.args(line.split_whitespace());
        self.finish(command, input).await
    }

    pub async fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).await.expect(0).json()
    }

    /// Runs on a pseudo-terminal, with `typed` as the keyboard. All output is in `stdout`.
    pub async fn in_terminal(&self, typed: &str, line: &str) -> Ran {
        let keygate = keygate();
        let mut command = Command::new("script");
        let line = format!("'{}' {line}", keygate.get_program().display());
        command.args(["--quiet", "--return", "--command", &line, "/dev/null"]).env("TERM", "xterm");
        for (name, _) in keygate.get_envs() {
            command.env_remove(name);
        }
        self.finish(command, typed).await
    }

    /// Leaves it running, for a test that interrupts it.
    pub fn spawn(&self, line: &str) -> Process {
        let mut command = keygate();
        command.args(line.split_whitespace()).envs(self.variables.clone());
        Process::spawn(command.current_dir(self.folder.path()))
    }

    async fn finish(&self, mut command: Command, input: &str) -> Ran {
        command.envs(self.variables.clone()).current_dir(self.folder.path());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = tokio::process::Command::from(command).kill_on_drop(true).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).await.unwrap();
        let output = tokio::time::timeout(PATIENCE, child.wait_with_output()).await;
        let output = output.expect("the command to end").unwrap();
        Ran {
            code: output.status.code(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }
}

/// A gateway with one tenant, and a shell that holds that tenant's admin key.
pub async fn signed_in() -> (Gateway, Tenant, Shell) {
    let gateway = Gateway::start(StoreKind::Embedded).await;
    let tenant = gateway.tenant().await;
    let shell = Shell::admin(&gateway, &tenant);
    (gateway, tenant, shell)
}

#[derive(Debug)]
pub struct Ran {
    code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn expect(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{self:#?}");
        self
    }

    /// Asserts an exit code, and that standard error holds `cause`.
    #[track_caller]
    pub fn fails(self, code: i32, cause: &str) -> Self {
        assert!(self.stderr.contains("error: "), "{self:#?}");
        self.expect(code).remarks(cause)
    }

    #[track_caller]
    pub fn remarks(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "no {text:?} in {self:#?}");
        self
    }

    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        assert!(self.stdout.contains(text), "no {text:?} in {self:#?}");
        self
    }

    #[track_caller]
    pub fn never_shows(self, text: &str) -> Self {
        assert!(
            !self.stdout.contains(text) && !self.stderr.contains(text),
            "{text:?} in {self:#?}"
        );
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }

    /// The rest of the table's row that starts with `first`, with single spaces between cells.
    #[track_caller]
    pub fn row(&self, first: &str) -> String {
        let mut rows = self.stdout.lines().map(|line| Vec::from_iter(line.split_whitespace()));
        let row = rows.find(|cells| cells.first() == Some(&first));
        row.unwrap_or_else(|| panic!("no row {first} in {self:#?}"))[1..].join(" ")
    }
}

/// One text field of each item in a list.
pub fn column<'a>(list: &'a Value, field: &str) -> Vec<&'a str> {
    list.as_array().unwrap().iter().map(|item| item[field].as_str().unwrap()).collect()
}

/// Calls the proxy with a secret, on a route that needs `events:read`.
pub fn read_events(gateway: &Gateway, secret: &str) -> crate::harness::Call {
    gateway.call("proxy", "GET", "/v1/events").bearer(secret)
}

/// A secret from another system, different for each `number`.
pub fn old_secret(number: usize) -> String {
    format!("old-{number:06}-0123456789abcdefghijklmn")
}

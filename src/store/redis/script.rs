//! The Lua scripts, and calling them.

use std::sync::LazyLock;
use std::time::Duration;

use redis::{Pipeline, ToRedisArgs, Value, pipe};

use super::line::Line;
use super::link::{Link, Replies, Request};
use crate::store::{StoreError, StoreResult};

pub(super) struct Script {
    source: &'static str,
    hash: LazyLock<String>,
}

macro_rules! script {
    ($name:ident, $($file:literal),+) => {
        pub(super) static $name: Script = {
            const SOURCE: &str = concat!($(include_str!($file)),+);
            Script { source: SOURCE, hash: LazyLock::new(|| redis::Script::new(SOURCE).get_hash().into()) }
        };
    };
}

script!(COMMIT, "prelude.lua", "commit.lua");
script!(RENEW, "prelude.lua", "renew.lua");
script!(OUTSTANDING, "prelude.lua", "outstanding.lua");
script!(SCAN, "scan.lua");
script!(CLAIM, "claim.lua");
script!(USAGE, "usage.lua");
script!(SNAPSHOT, "snapshot.lua");
script!(PROBE, "probe.lua");

pub(super) struct Call {
    script: &'static Script,
    keys: Vec<String>,
    /// A command without a name, for its compact list of arguments.
    arguments: redis::Cmd,
    wait: bool,
    longest: Duration,
}

impl Call {
    pub fn new(script: &'static Script) -> Self {
        Self {
            script,
            keys: Vec::new(),
            arguments: redis::Cmd::new(),
            wait: false,
            longest: Duration::MAX,
        }
    }

    pub fn key(&mut self, key: String) -> &mut Self {
        self.keys.push(key);
        self
    }

    pub fn arg(&mut self, argument: impl ToRedisArgs) -> &mut Self {
        self.arguments.arg(argument);
        self
    }

    pub fn wait_for_replicas(&mut self) {
        self.wait = true;
    }

    /// Shortens the deadline, for an answer that is worthless later.
    pub fn at_most(&mut self, longest: Duration) {
        self.longest = longest;
    }

    pub async fn run(&self, link: &Link, line: Line) -> StoreResult<Value> {
        let replies = self.run_before(link, line, &pipe()).await?;
        Ok(replies.values.into_iter().next().unwrap_or(Value::Nil))
    }

    /// The script's reply, then those of the commands that follow it.
    pub async fn run_before(
        &self,
        link: &Link,
        line: Line,
        following: &Pipeline,
    ) -> StoreResult<Replies> {
        let options = link.options();
        let replicas = if self.wait { options.wait_replicas } else { 0 };
        // A large import is one script, and Redis needs time in proportion.
        let size = u32::try_from(1 + self.keys.len() / 2000).unwrap_or(u32::MAX);
        let timeout = options.timeout.saturating_mul(size).min(self.longest);
        let send = async |command: &str, script: &str| {
            let mut commands = self.command(command, script);
            following.cmd_iter().for_each(|command| _ = commands.add_command(command.clone()));
            if replicas > 0 {
                commands.cmd("WAIT").arg(replicas).arg((timeout / 2).as_millis().max(1) as u64);
            }
            let key = self.keys.first().map_or("", String::as_str);
            link.send(&Request { line, key, commands: &commands, timeout }).await
        };
        let replies = match send("EVALSHA", &self.script.hash).await {
            Err(error) if is_unloaded(&error) => send("EVAL", self.script.source).await,
            replies => replies,
        };
        let mut replies = replies.map_err(|error| link.explain(&error))?;
        match replies.values.pop_if(|_| replicas > 0) {
            Some(Value::Int(confirmed)) if confirmed < replicas.into() => {
                link.reset();
                let message =
                    format!("{confirmed} of {replicas} Redis replicas confirmed the write");
                Err(StoreError::failed(message))
            }
            _ => Ok(replies),
        }
    }

    fn command(&self, command: &str, script: &str) -> Pipeline {
        let mut commands = pipe();
        commands.cmd(command).arg(script).arg(self.keys.len()).arg(&self.keys);
        for argument in self.arguments.args_iter() {
            if let redis::Arg::Simple(bytes) = argument {
                commands.arg(bytes);
            }
        }
        commands
    }
}

fn is_unloaded(error: &redis::RedisError) -> bool {
    super::answers::code(error).as_deref() == Some("NOSCRIPT")
}

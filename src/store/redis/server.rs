//! What is known of the server that holds the leases: which one it is, and what its clock says.
//!
//! Redis Cloud and Enterprise forbid `INFO` in a script, and ElastiCache Serverless `TIME`. So a script
//! is told both, and the same two commands follow it in its pipeline. If they show that it was told
//! wrong, its answer is not believed, and it is sent again.

use std::time::Instant;

use redis::{Pipeline, Value, pipe};

use super::Redis;
use super::answers::{identity, is_refusal, read};
use super::clock::{Clock, Server};
use super::line::Line;
use super::link::Request;
use super::script::{Call, Script};
use super::url::Topology;
use crate::keys::random_text;
use crate::store::{FORMAT, StoreError, StoreResult};

const MOST_ATTEMPTS: usize = 3;

/// A script that starts with the prelude.
pub(super) struct Errand<'a> {
    pub script: &'static Script,
    pub line: Line,
    pub token: &'a str,
    /// A full Redis has to take it.
    pub is_vital: bool,
    /// Whether it does no harm to run it twice.
    pub is_repeatable: bool,
}

pub(super) struct Answer {
    pub value: Value,
    /// Where the server hides its identity: when the connection was made, since which it has not changed.
    pub known_since: Option<Instant>,
}

impl Redis {
    /// `complete` adds the script's own keys and arguments.
    pub(super) async fn run(
        &self,
        errand: Errand<'_>,
        complete: impl Fn(&mut Call),
    ) -> StoreResult<Answer> {
        let mut known = self.server.lock().clone();
        for _ in 0..MOST_ATTEMPTS {
            let is_fresh = known.is_none();
            let mut server = match known.take() {
                Some(server) => server,
                None => self.introduce(errand.line).await?,
            };
            let sent = Instant::now();
            let mut call = self.with_prelude(&errand, &server, is_fresh, sent);
            complete(&mut call);
            let replies = call.run_before(&self.link, errand.line, &self.checks(&server)).await?;
            let [value, _, time, info] = {
                let mut values = replies.values.into_iter();
                [(); 4].map(|()| values.next().unwrap_or(Value::Nil))
            };

            let is_same = server.id.is_none() || identity(&read::<String>(info)?) == server.id;
            let clock = server.clock.with(Clock::read(time, sent)?).filter(|_| is_same);
            let has_run = !matches!(&value, Value::BulkString(word) if word == b"STALE");
            if has_run && (clock.is_some() || !errand.is_repeatable) {
                let known_since = server.id.is_none().then_some(replies.connected);
                *self.server.lock() = clock.map(|clock| {
                    server.clock = clock;
                    server
                });
                return Ok(Answer { value, known_since });
            }
        }
        Err(StoreError::failed("Redis keeps changing its identity or its clock"))
    }

    fn with_prelude(
        &self,
        errand: &Errand<'_>,
        server: &Server,
        is_fresh: bool,
        sent: Instant,
    ) -> Call {
        let mut call = Call::new(errand.script);
        for name in ["meta", "log", "leases", "applied"] {
            call.key(self.core(name, ""));
        }
        let token = if errand.token.is_empty() { random_text(8) } else { errand.token.to_owned() };
        let (earliest, latest) = server.clock.at(sent);
        call.arg(FORMAT).arg(self.lease.as_millis() as u64).arg(token);
        call.arg(server.id.as_deref().unwrap_or("")).arg(is_fresh).arg(errand.is_vital);
        call.arg(earliest).arg(latest);
        call
    }

    fn checks(&self, server: &Server) -> Pipeline {
        let mut commands = pipe();
        self.prove_primary(&mut commands).cmd("TIME");
        if server.id.is_some() {
            commands.cmd("INFO").arg("replication");
        }
        commands
    }

    /// A write that changes nothing. Unlike a script's on Redis 6, it obeys `min-replicas-to-write`.
    pub(super) fn prove_primary<'a>(&self, commands: &'a mut Pipeline) -> &'a mut Pipeline {
        commands.cmd("ZREM").arg(self.core("applied", "")).arg("")
    }

    pub(super) async fn introduce(&self, line: Line) -> StoreResult<Server> {
        let id = self.info(line, "replication").await?.as_deref().and_then(identity);
        let sent = Instant::now();
        let key = self.core("meta", "");
        let mut replies = self.link.query(line, &key, self.at_the_owner().cmd("TIME")).await?;
        Ok(Server { id, clock: Clock::read(replies.pop().unwrap_or(Value::Nil), sent)? })
    }

    /// The start of a pipeline of commands with no key. A Cluster node would answer those even when it has
    /// lost the slot, and only redirects a command that has one.
    fn at_the_owner(&self) -> Pipeline {
        let mut commands = pipe();
        if self.link.options().url.topology == Topology::Cluster {
            commands.cmd("HMGET").arg(self.core("meta", "")).arg("format");
        }
        commands
    }

    /// `None` where it is forbidden.
    pub(super) async fn info(&self, line: Line, section: &str) -> StoreResult<Option<String>> {
        let reply = self.try_command(line, self.at_the_owner().cmd("INFO").arg(section)).await?;
        Ok(reply.ok().and_then(|info| read(info).ok()))
    }

    /// The inner error is the server's refusal of the command.
    pub(super) async fn try_command(
        &self,
        line: Line,
        commands: &Pipeline,
    ) -> StoreResult<Result<Value, String>> {
        let (key, timeout) = (&self.core("meta", ""), self.link.options().timeout);
        match self.link.send(&Request { line, key, commands, timeout }).await {
            Ok(mut replies) => Ok(Ok(replies.values.pop().unwrap_or(Value::Nil))),
            Err(error) if is_refusal(&error) => Ok(Err(error.to_string())),
            Err(error) => Err(self.link.explain(&error)),
        }
    }
}

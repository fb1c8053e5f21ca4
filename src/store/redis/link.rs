//! Calls to Redis, each with a deadline, on connections that replace themselves.
//!
//! The client's own `ConnectionManager` reconnects neither after a timeout nor on READONLY, and its
//! Sentinel connections do not follow a failover.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use redis::aio::ConnectionLike;
use redis::cluster_routing::{Route, SingleNodeRoutingInfo, SlotAddr};
use redis::{Pipeline, RedisError, RedisResult, Value};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use super::answers::{code, is_refusal};
use super::dial::{Connection, Dialer, fault};
use super::line::{LINES, Line};
use super::url::{RedisOptions, Topology};
use crate::store::{StoreError, StoreResult};

/// After a failed attempt to connect, calls fail at once for this long.
const REDIAL_PAUSE: Duration = Duration::from_millis(50);
/// While Cluster moves a slot, it refuses commands whose keys are on both sides. They wait this long.
pub const MOVING: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Slot {
    /// With the generation in which it was opened.
    connection: Option<(Arc<Open>, u64)>,
    failure: Option<(Instant, RedisError)>,
}

struct Open {
    connection: Connection,
    since: std::time::Instant,
}

pub(super) struct Link {
    dialer: Dialer,
    slots: [Mutex<Slot>; LINES],
    generations: [AtomicU64; LINES],
}

pub(super) struct Replies {
    pub values: Vec<Value>,
    /// When the connection that carried them was made.
    pub connected: std::time::Instant,
}

/// Commands for the node that holds `key`. They must be safe to send twice.
pub(super) struct Request<'a> {
    pub line: Line,
    pub key: &'a str,
    pub commands: &'a Pipeline,
    pub timeout: Duration,
}

impl Link {
    pub fn new(options: RedisOptions) -> Self {
        Self {
            dialer: Dialer::new(options),
            slots: Default::default(),
            generations: Default::default(),
        }
    }

    pub fn options(&self) -> &RedisOptions {
        &self.dialer.options
    }

    /// Makes every line find the primary again.
    pub fn reset(&self) {
        self.generations.iter().for_each(|line| _ = line.fetch_add(1, Ordering::Relaxed));
    }

    pub fn reset_all_but(&self, kept: Line) {
        let others = self.generations.iter().enumerate().filter(|(at, _)| *at != kept as usize);
        others.for_each(|(_, line)| _ = line.fetch_add(1, Ordering::Relaxed));
    }

    pub async fn send(&self, request: &Request<'_>) -> RedisResult<Replies> {
        let started = Instant::now();
        loop {
            let deadline = Instant::now() + request.timeout;
            let result = match self.attempt(request, deadline).await {
                // An idle connection may have died, or its server been demoted, long ago.
                Err(error) if is_fatal(&error) && Instant::now() < deadline => {
                    self.attempt(request, deadline).await
                }
                result => result,
            };
            // Only a pipeline's first command is let into the slot's next owner; the rest get MOVED.
            let may_pass = |error: &RedisError| {
                let is_cluster = self.options().url.topology == Topology::Cluster;
                is_cluster && (is_moving(error) || code(error).as_deref() == Some("MOVED"))
            };
            if !result.as_ref().is_err_and(may_pass) || started.elapsed() > MOVING {
                return result;
            }
            sleep(REDIAL_PAUSE).await;
        }
    }

    async fn attempt(&self, request: &Request<'_>, deadline: Instant) -> RedisResult<Replies> {
        let slot = &self.slots[request.line as usize];
        let connection = within(deadline, self.connection(request.line)).await?;
        let result = within(deadline, async {
            if request.line == Line::Lease {
                self.dialer.confirm(&connection.connection).await.inspect_err(|_| self.reset())?;
            }
            let values = exchange(connection.connection.clone(), request).await?;
            Ok(Replies { values, connected: connection.since })
        })
        .await;
        // A demoted server would go on answering the other lines' reads.
        if result.as_ref().is_err_and(|error| code(error).as_deref() == Some("READONLY")) {
            self.reset();
        }
        if result.as_ref().is_err_and(is_fatal)
            && let Ok(mut slot) = slot.try_lock()
        {
            slot.connection.take_if(|(current, _)| Arc::ptr_eq(current, &connection));
        }
        result
    }

    async fn connection(&self, line: Line) -> RedisResult<Arc<Open>> {
        let mut slot = self.slots[line as usize].lock().await;
        let generation = self.generations[line as usize].load(Ordering::Relaxed);
        if let Some((connection, _)) =
            slot.connection.as_ref().filter(|(_, opened)| *opened == generation)
        {
            return Ok(connection.clone());
        }
        slot.connection = None;
        if let Some((_, error)) =
            slot.failure.as_ref().filter(|(when, _)| when.elapsed() < REDIAL_PAUSE)
        {
            return Err(error.clone());
        }
        let dialed = Box::pin(self.dialer.dial(line)).await;
        slot.failure = dialed.as_ref().err().map(|error| (Instant::now(), error.clone()));
        let open = Open { connection: dialed?, since: std::time::Instant::now() };
        Ok(slot.connection.insert((Arc::new(open), generation)).0.clone())
    }

    pub fn explain(&self, error: &RedisError) -> StoreError {
        match code(error).as_deref() {
            Some("KEYGATEFORMAT") => {
                let text = error.to_string();
                let format =
                    text.rsplit(|c: char| !c.is_ascii_digit()).find_map(|word| word.parse().ok());
                StoreError::NewerFormat(format.unwrap_or(u64::MAX))
            }
            Some("KEYGATEOLDER") => StoreError::OlderReplicas,
            Some("KEYGATEUNSEEN") => StoreError::Refused(
                "Redis has just restarted or failed over, and an older replica may not have reported back yet; try again in a few seconds",
            ),
            Some("OOM") => StoreError::Full,
            _ => StoreError::failed(format!("Redis at {}: {error}", self.options().url)),
        }
    }

    /// With the usual deadline.
    pub async fn query(
        &self,
        line: Line,
        key: &str,
        commands: &Pipeline,
    ) -> StoreResult<Vec<Value>> {
        let request = Request { line, key, commands, timeout: self.options().timeout };
        Ok(self.send(&request).await.map_err(|error| self.explain(&error))?.values)
    }
}

async fn exchange(connection: Connection, request: &Request<'_>) -> RedisResult<Vec<Value>> {
    let (commands, count) = (request.commands, request.commands.len());
    let replies = match connection {
        Connection::Server(mut server, _) => server.req_packed_commands(commands, 0, count).await?,
        Connection::Cluster(mut cluster) => {
            let node =
                SingleNodeRoutingInfo::SpecificNode(Route::with_key(request.key, SlotAddr::Master));
            cluster.route_pipeline(commands.clone(), 0, count, node).await?
        }
    };
    replies.into_iter().map(Value::extract_error).collect()
}

async fn within<T>(
    deadline: Instant,
    call: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    timeout_at(deadline, call).await.unwrap_or_else(|_| Err(fault("no answer in time")))
}

/// Whether the connection is of no further use. Only an answer about the command itself is not.
fn is_fatal(error: &RedisError) -> bool {
    let code = code(error);
    let is_answer = matches!(
        code.as_deref(),
        Some("NOSCRIPT" | "OOM" | "KEYGATEFORMAT" | "KEYGATEOLDER" | "KEYGATEUNSEEN")
    );
    !(is_answer || is_refusal(error) || is_moving(error))
}

fn is_moving(error: &RedisError) -> bool {
    matches!(code(error).as_deref(), Some("TRYAGAIN" | "ASK"))
}

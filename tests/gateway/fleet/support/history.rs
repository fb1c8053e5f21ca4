//! What clients saw and when, and whether that keeps the promise.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::task::JoinSet;

use super::Fleet;
use crate::harness::{Call, Key};

#[derive(Clone, Default)]
pub struct History(Arc<Mutex<Records>>);

#[derive(Default)]
struct Records {
    requests: Vec<Request>,
    /// By key id.
    revocations: HashMap<String, Span>,
}

#[derive(Clone, Copy)]
struct Span {
    started: Instant,
    answered: Instant,
}

struct Request {
    key: String,
    replica: usize,
    span: Span,
    /// `None` when the connection failed.
    status: Option<u16>,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub revocations: usize,
    pub accepted_in_time: usize,
    /// Requests that started after their key's revoke had answered, and were told so.
    pub refused_afterwards: usize,
    pub unavailable: usize,
}

impl History {
    pub async fn revoke(&self, fleet: &Fleet, replica: usize, key: &Key) {
        self.end(key, fleet.revoke(replica, key)).await;
    }

    /// `how` takes the key's access away, and the promise holds from when it completes.
    pub async fn end(&self, key: &Key, how: impl Future<Output = ()>) {
        let started = Instant::now();
        how.await;
        let span = Span { started, answered: Instant::now() };
        self.0.lock().revocations.insert(key.id.clone(), span);
    }

    /// Sends one request to each replica. They run by themselves, as a frozen replica answers late.
    pub fn probe(&self, fleet: &Fleet, key: &Key) -> JoinSet<()> {
        let request = |replica: usize| {
            let call = fleet.replicas[replica].read_events(key);
            self.clone().record(replica, key.id.clone(), call)
        };
        (0..fleet.replicas.len()).map(request).collect()
    }

    /// Keeps two clients for each replica cycling through `keys`, until the result is dropped.
    pub fn load(&self, fleet: &Fleet, keys: &[Key]) -> JoinSet<()> {
        let client = |replica: usize| {
            let call = |key: &Key| (key.id.clone(), fleet.replicas[replica].read_events(key));
            let (history, calls) = (self.clone(), keys.iter().map(call).collect::<Vec<_>>());
            async move {
                for (key, call) in calls.iter().cycle() {
                    let call = Call(call.0.try_clone().unwrap());
                    history.clone().record(replica, key.clone(), call).await;
                    // A dead replica refuses at once, and must not be asked in a tight loop.
                    tokio::time::sleep(Duration::from_millis(2)).await;
                }
            }
        };
        (0..fleet.replicas.len()).flat_map(|replica| [client(replica), client(replica)]).collect()
    }

    async fn record(self, replica: usize, key: String, call: Call) {
        let started = Instant::now();
        let status = call.try_send().await.ok().map(|reply| reply.status);
        let span = Span { started, answered: Instant::now() };
        self.0.lock().requests.push(Request { key, replica, span, status });
    }

    /// Asserts that no key was accepted after its revoke answered, or refused before it began.
    pub fn check(&self, circumstances: &str) -> Tally {
        let records = self.0.lock();
        let mut tally = Tally { revocations: records.revocations.len(), ..Tally::default() };
        let mut violations = Vec::new();
        for Request { key, replica, span, status } in &records.requests {
            let revoke = records.revocations.get(key);
            let since = revoke.and_then(|it| span.started.checked_duration_since(it.answered));
            let before = revoke.is_none_or(|it| span.answered < it.started);
            match (status, since) {
                (Some(200), None) => tally.accepted_in_time += 1,
                (Some(200), Some(since)) => violations
                    .push(format!("replica {replica} accepted {key} {since:?} after its revoke")),
                (Some(401), _) if !before => {
                    tally.refused_afterwards += usize::from(since.is_some())
                }
                (Some(503) | None, _) => tally.unavailable += 1,
                (Some(status), _) => {
                    violations.push(format!("replica {replica} answered {status} to {key}"));
                }
            }
        }
        let first = &violations[..violations.len().min(5)];
        assert!(first.is_empty(), "{circumstances}: {} violations: {first:#?}", violations.len());
        tally
    }
}

//! One worker's view of an upstream: its addresses, their health, and idle connections.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::hold::Room;
use super::http1::Http1;
use super::http2::Http2;
use super::peer_id::PeerId;
use super::trouble::{self, Cause};
use crate::config::{Address, Upstream};
use crate::telemetry::Metrics;

/// How long an address that failed is passed over.
const SET_ASIDE: Duration = Duration::from_secs(2);
const MOST_IDLE: usize = 1024;
const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);

struct Peer {
    id: PeerId,
    /// Boxed because they move in and out with every request. The newest is last.
    #[expect(clippy::vec_box)]
    idle: Vec<Box<Http1>>,
    shared: Vec<Http2>,
    /// Held while an HTTP/2 connection is opened, so that a burst shares one.
    dialing: Arc<tokio::sync::Mutex<()>>,
    aside_until: Option<Instant>,
}

#[derive(Default)]
struct Peers {
    all: Vec<Peer>,
    turn: usize,
    /// Why the latest lookup that failed did.
    unresolved: Option<String>,
}

pub(super) enum Link {
    Http1(Box<Http1>),
    Http2(Http2),
}

pub struct Pool {
    pub spec: Arc<Upstream>,
    pub room: Room,
    peers: Mutex<Peers>,
    /// When names were last resolved.
    resolved: tokio::sync::Mutex<Option<Instant>>,
    pub(super) metrics: Arc<Metrics>,
}

impl Pool {
    pub fn new(
        spec: Arc<Upstream>,
        room: Room,
        metrics: Arc<Metrics>,
        runtime: &Handle,
    ) -> Arc<Self> {
        trouble::start_counting(&spec, &metrics);
        let (peers, resolved) = Default::default();
        let pool = Arc::new(Self { spec, room, peers, resolved, metrics });
        runtime.spawn(Self::keep_up(Arc::downgrade(&pool)));
        pool
    }

    async fn keep_up(pool: Weak<Self>) {
        while let Some(pool) = pool.upgrade() {
            let spec = pool.spec.clone();
            pool.close_idle();
            pool.resolve(spec.dns_refresh).await;
            drop(pool);
            tokio::time::sleep(UPKEEP_INTERVAL.min(spec.dns_refresh).min(spec.idle_timeout)).await;
        }
    }

    fn close_idle(&self) {
        let is_fresh = |used: Instant| used.elapsed() < self.spec.idle_timeout;
        for peer in &mut self.peers.lock().all {
            peer.idle.retain_mut(|connection| is_fresh(connection.last_used) && connection.rest());
            peer.shared.retain(|link| is_fresh(link.last_used) && !link.sender.is_closed());
        }
    }

    /// Unless that was done within `recently`. A name that fails to resolve keeps its addresses.
    pub(super) async fn resolve(&self, recently: Duration) {
        let mut resolved = self.resolved.lock().await;
        if resolved.is_some_and(|when| when.elapsed() < recently) {
            return;
        }
        for (endpoint, spec) in self.spec.endpoints.iter().enumerate() {
            let addresses: Vec<_> = match &spec.address {
                Address::Unix(_) => vec![None],
                Address::Tcp(host, port) => {
                    let lookup = tokio::net::lookup_host((host.as_str(), *port));
                    let found = tokio::time::timeout(self.spec.connect_timeout, lookup).await;
                    match found.unwrap_or_else(|_| Err(std::io::ErrorKind::TimedOut.into())) {
                        Ok(addresses) => addresses.map(Some).collect(),
                        Err(error) => {
                            self.peers.lock().unresolved = Some(format!("{host}: {error}"));
                            continue;
                        }
                    }
                }
            };
            if addresses.is_empty() {
                continue;
            }
            let peers = &mut self.peers.lock().all;
            peers.retain(|peer| {
                peer.id.endpoint != endpoint || addresses.contains(&peer.id.address)
            });
            for id in addresses.into_iter().map(|address| PeerId { endpoint, address }) {
                if !peers.iter().any(|peer| peer.id == id) {
                    let (idle, shared, dialing) = Default::default();
                    peers.push(Peer { id, idle, shared, dialing, aside_until: None });
                }
            }
        }
        *resolved = Some(Instant::now());
    }

    /// The next address in turn that is not among `failed`, with an open connection if it has one.
    /// Addresses that are set aside come last.
    pub(super) fn next(
        &self,
        now: Instant,
        is_http2: bool,
        failed: &[PeerId],
    ) -> Option<(PeerId, Option<Link>)> {
        let Peers { all, turn, .. } = &mut *self.peers.lock();
        let start = if *turn + 1 < all.len() { *turn + 1 } else { 0 };
        let mut untried =
            (start..all.len()).chain(0..start).filter(|at| !failed.contains(&all[*at].id));
        let healthy =
            untried.clone().find(|at| all[*at].aside_until.is_none_or(|until| until <= now));
        *turn = healthy.or_else(|| untried.next())?;
        let peer = &mut all[*turn];
        // One request finds out whether it is back, while the others keep away.
        if let Some(until) = &mut peer.aside_until {
            *until = now + SET_ASIDE.max(self.spec.connect_timeout);
            return Some((peer.id, None));
        }
        Some((peer.id, if is_http2 { peer.shared(now) } else { peer.idle.pop().map(Link::Http1) }))
    }

    pub(super) fn has_several_addresses(&self) -> bool {
        self.peers.lock().all.len() > 1
    }

    pub(super) fn unresolved(&self) -> Option<String> {
        self.peers.lock().unresolved.clone()
    }

    pub(super) fn report(&self, cause: Cause, detail: &dyn std::fmt::Display) {
        trouble::report(&self.spec, &self.metrics, cause, detail);
    }

    fn with_peer<T>(&self, id: PeerId, action: impl FnOnce(&mut Peer) -> T) -> Option<T> {
        self.peers.lock().all.iter_mut().find(|peer| peer.id == id).map(action)
    }

    pub(super) fn dialing(&self, id: PeerId) -> Arc<tokio::sync::Mutex<()>> {
        self.with_peer(id, |peer| peer.dialing.clone()).unwrap_or_default()
    }

    pub(super) fn shared_link(&self, id: PeerId) -> Option<Link> {
        self.with_peer(id, |peer| peer.shared(Instant::now())).flatten()
    }

    pub(super) fn connected(&self, id: PeerId, link: &Link) {
        self.with_peer(id, |peer| {
            peer.aside_until = None;
            if let Link::Http2(link) = link {
                peer.shared.push(link.clone());
            }
        });
    }

    /// True if the address was in good standing until now.
    pub(super) fn set_aside(&self, id: PeerId) -> bool {
        let set_aside = |peer: &mut Peer| {
            (peer.idle, peer.shared) = Default::default();
            peer.aside_until.replace(Instant::now() + SET_ASIDE).is_none()
        };
        self.with_peer(id, set_aside).unwrap_or(false)
    }

    /// After a failure on it, the next request opens another.
    pub(super) fn forget(&self, id: PeerId, failed: &Http2) {
        self.with_peer(id, |peer| peer.shared.retain(|link| !link.is_same(failed)));
    }

    /// Keeps a connection that has finished its request, unless its address has moved.
    pub(super) fn release(&self, mut connection: Box<Http1>) {
        connection.stop_waiting();
        if connection.is_ready() || connection.rest() {
            let peers = &mut self.peers.lock().all;
            let idle = peers.iter().flat_map(|peer| &peer.idle).map(|idle| idle.bytes);
            let fits = connection.bytes == 0
                || idle.sum::<usize>() + connection.bytes <= self.room.idle_bytes;
            if let Some(peer) = peers.iter_mut().find(|peer| peer.id == connection.peer)
                && fits
                && peer.idle.len() < MOST_IDLE
            {
                peer.idle.push(connection);
            }
        }
    }
}

impl Peer {
    fn shared(&mut self, now: Instant) -> Option<Link> {
        let link = self.shared.iter_mut().find(|link| link.has_room())?;
        link.last_used = now;
        Some(Link::Http2(link.clone()))
    }
}

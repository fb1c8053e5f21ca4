//! Accepting connections, and handing each to the least busy worker.

use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use prometheus::{IntCounter, IntGauge};
use socket2::SockRef;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::acceptor::{Acceptor, BACKLOG, bind};
use super::connection::Accepted;
use super::drain::{Drain, Ticket};
use super::handler::Handler;
use super::malformed::last_response;
use super::meter::opening_charge;
use super::post::Post;
use super::tab::Tab;
use super::tls::Certificates;
use crate::budgets::Budgets;
use crate::config::{Config, Listen, Live};
use crate::error::{ApiResult, Code};
use crate::shares::{Budget, Party, Task};
use crate::telemetry::{Metrics, request_id};

/// Gives open connections time to end when there are no descriptors left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(25);
/// Refused connections that may stay open for a moment, so that their clients can read why.
const MOST_REFUSALS: usize = 128;
const REFUSAL_PATIENCE: Duration = Duration::from_millis(500);

/// Connections that no worker has looked at yet. More wait in the kernel, where a flood of them can
/// neither push each other out unread nor hold up the requests on open connections.
const MOST_UNSEEN: usize = 16;

pub struct Listener {
    pub name: &'static str,
    pub address: SocketAddr,
    pub certificates: Option<Arc<Certificates>>,
    has_proxy_protocol: bool,
    socket: std::net::TcpListener,
}

/// A thread that can take a listener's connections.
pub struct Seat<H> {
    pub runtime: Handle,
    pub handler: H,
    /// Its open connections, from all listeners.
    pub load: IntGauge,
}

impl<H> Seat<H> {
    /// A listener's only seat.
    pub fn only(runtime: &Handle, handler: H) -> prometheus::Result<Self> {
        let load = IntGauge::new("unexported", "The only seat is always the least busy.")?;
        Ok(Self { runtime: runtime.clone(), handler, load })
    }
}

impl Listener {
    pub fn bind(listen: &Listen) -> anyhow::Result<Self> {
        let Listen { name, address, tls, has_proxy_protocol } = listen;
        let socket = bind(*address).map_err(|error| {
            let flag = match *name {
                "proxy" => "--listen".to_owned(),
                "admin" | "ops" => format!("--{name}-listen"),
                _ => format!("{name}.listen"),
            };
            let remedy = if error.kind() == io::ErrorKind::AddrInUse { "stop what uses it, or " } else { "" };
            anyhow!("the {name} listener cannot use {address} ({error}): {remedy}choose another address with {flag}")
        })?;
        let certificates = (!tls.is_empty()).then(|| Certificates::load(tls)).transpose();
        let certificates = certificates.map_err(|error| anyhow!("{name}.tls: {error}"))?;
        let (address, has_proxy_protocol) = (socket.local_addr()?, *has_proxy_protocol);
        Ok(Self { name, address, certificates, has_proxy_protocol, socket })
    }

    /// Accepts on the first seat's thread, until the drain closes.
    pub fn serve<H: Handler>(
        self,
        seats: Vec<Seat<H>>,
        config: &Live,
        drain: &Arc<Drain>,
        budgets: &Budgets,
        metrics: &Metrics,
    ) -> io::Result<()> {
        let runtime = seats.first().map_or_else(Handle::current, |seat| seat.runtime.clone());
        let _entered = runtime.enter();
        let socket = Acceptor::new(self.socket)?;
        let tls = self.certificates.as_ref().map(Certificates::acceptor);
        let (tls, memory) =
            (tls.transpose().map_err(io::Error::other)?, budgets.memory_of(self.name));
        let post = |handler| Post {
            handler,
            tls: tls.clone(),
            memory: memory.clone(),
            config: config.clone(),
            drain: drain.clone(),
        };
        let door = Door {
            is_tls: tls.is_some(),
            has_proxy_protocol: self.has_proxy_protocol,
            config: config.clone(),
            drain: drain.clone(),
            places: budgets.connections(self.name),
            memory: memory.clone(),
            unseen: Arc::new(Semaphore::new(MOST_UNSEEN * seats.len())),
            seats: seats
                .into_iter()
                .map(|Seat { runtime, handler, load }| Seat {
                    runtime,
                    handler: Arc::new(post(handler)),
                    load,
                })
                .collect(),
            refusals: Arc::new(Semaphore::new(MOST_REFUSALS)),
            open: metrics.connections.with_label_values(&[self.name]),
            refused: metrics.connections_refused_total.with_label_values(&[self.name]),
            errors: metrics.accept_errors_total.clone(),
        };
        drain.connections.spawn(door.run(socket));
        tracing::info!(listener = self.name, address = %self.address, "listening");
        Ok(())
    }
}

struct Door<H> {
    seats: Vec<Seat<Arc<Post<H>>>>,
    is_tls: bool,
    has_proxy_protocol: bool,
    config: Live,
    drain: Arc<Drain>,
    places: Arc<Budget>,
    memory: Arc<Budget>,
    unseen: Arc<Semaphore>,
    refusals: Arc<Semaphore>,
    open: IntGauge,
    refused: IntCounter,
    errors: IntCounter,
}

impl<H: Handler> Door<H> {
    async fn run(self, socket: Acceptor) {
        self.drain.closing.run_until_cancelled(self.accept_all(&socket)).await;
        // To their clients, connections in the backlog are open already.
        for (stream, address) in std::iter::from_fn(|| socket.accept_waiting().ok()).take(BACKLOG) {
            self.admit(stream, address, None);
        }
    }

    async fn accept_all(&self, socket: &Acceptor) {
        loop {
            let unseen = self.unseen.clone().acquire_owned().await.ok();
            match socket.accept().await {
                Ok((stream, address)) => {
                    self.admit(stream, address, unseen);
                    self.places.settled().await;
                    self.memory.settled().await;
                }
                Err(error) => {
                    // Once in a while only: this repeats for as long as descriptors are short.
                    if self.errors.get().is_multiple_of(1000) {
                        tracing::warn!("cannot accept a connection: {error}");
                    }
                    self.errors.inc();
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    fn admit(&self, stream: TcpStream, address: SocketAddr, unseen: Option<OwnedSemaphorePermit>) {
        let config = self.config.load();
        let (address, task) = (address.ip().to_canonical(), Task::connection());
        let Ok(tab) = self.open_tab(&task, Party::Stranger(address)) else {
            return self.refuse(stream, &config);
        };
        let Some(seat) = self.seats.iter().min_by_key(|seat| seat.load.get()) else { return };
        let gauges = [self.open.clone(), seat.load.clone()];
        gauges.iter().for_each(IntGauge::inc);
        let accepted = Accepted {
            stream,
            address,
            task: task.clone(),
            post: seat.handler.clone(),
            is_relayed: self.has_proxy_protocol && config.trusts(address),
            unseen,
            ticket: Ticket { gauges, tab, _drain: self.drain.connections.token() },
        };
        seat.runtime.spawn(task.run(Box::new(accepted).serve()));
    }

    fn open_tab(&self, task: &Arc<Task>, party: Party<'_>) -> ApiResult<Arc<Tab>> {
        let place = self.places.claim_for(Some(task.clone()), party, 1)?;
        let bytes = opening_charge(self.is_tls);
        Ok(Tab::of_connection(self.memory.claim_for(Some(task.clone()), party, bytes)?, place))
    }

    /// A TLS client is only hung up on: a handshake is the cost that the cap is there to avoid.
    fn refuse(&self, stream: TcpStream, config: &Config) {
        self.refused.inc();
        if self.is_tls {
            return;
        }
        let refusal = Code::Overloaded.because("Too many connections. Try again.");
        let answer = last_response(refusal, &request_id(), config);
        let Ok(permit) = self.refusals.clone().try_acquire_owned() else {
            return drop((&*SockRef::from(&stream)).write(&answer));
        };
        let Ok(mut stream) = tokio::net::TcpStream::from_std(stream) else { return };
        tokio::spawn(async move {
            // Clients mistrust an answer that comes before their request, and lose one that is
            // followed by a reset, which is what closing on an unread request sends.
            let _ = timeout(REFUSAL_PATIENCE, stream.peek(&mut [0])).await;
            let _ = (&*SockRef::from(&stream)).write(&answer);
            let _ = timeout(REFUSAL_PATIENCE, tokio::io::copy(&mut stream, &mut tokio::io::sink()))
                .await;
            drop(permit);
        });
    }
}

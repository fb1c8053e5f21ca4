//! Wires the parts together: [`App::start`], then [`App::run`].
//!
//! The calling thread is the control thread. It keeps the lease, looks keys up, claims permits and
//! commits revocations, and serves no connection, so that no client can starve those.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use futures_util::future::OptionFuture;
use tokio::runtime::Handle;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::admin::{Admin, Api, Entrance, Reception, Services, stored_operator_token};
use crate::budgets::Budgets;
use crate::cache::KeyCache;
use crate::config::{Config, Live, Sources, USED_EVENT};
use crate::control::{offer_drain, offer_store};
use crate::limits::Limiter;
use crate::ops::Ops;
use crate::proxy::{ForwardAuth, Gate, Prober, Proxy, Shared};
use crate::reload::Reloader;
use crate::server::{Drain, Handler, Listener, Seat, Worker};
use crate::store::{Finding, Holder, Lane, Location, Store};
use crate::telemetry::traces::Tracer;
use crate::telemetry::{AccessLog, Metrics};
use crate::usage::{Flusher, Usage};
use crate::webhooks::Courier;

pub struct App {
    pub proxy_address: SocketAddr,
    pub admin_address: Option<SocketAddr>,
    pub ops_address: SocketAddr,
    config: Live,
    shared: Arc<Shared>,
    holder: Holder,
    workers: Vec<Worker>,
    threads: Threads,
    drain: Arc<Drain>,
    follower: JoinHandle<anyhow::Error>,
    flusher: (JoinHandle<()>, CancellationToken),
    terminate: Signal,
    interrupt: Signal,
}

/// The threads beside the workers and the control thread.
struct Threads {
    /// The admin listener's connections.
    admin: Worker,
    /// The store's bulk lane: admin work other than revocations, usage, the sweep and webhooks.
    bulk: Worker,
    ops: Worker,
}

struct Listeners {
    proxy: Listener,
    admin: Option<Listener>,
    forward_auth: Option<Listener>,
    ops: Listener,
}

impl App {
    pub async fn start(config: Config, sources: Sources) -> Result<Self> {
        let (terminate, interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let hangups = signal(SignalKind::hangup())?;
        // The usual soft limit of 1,024 is far below limits.connections.
        let descriptors = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(u64::MAX);
        let listeners = Listeners::bind(&config)?;
        config.announce();
        let config = Arc::new(config);
        let live: Live = Arc::new(ArcSwap::new(config.clone()));

        let metrics = Arc::new(Metrics::new()?);
        let store = Arc::new(Store::open(config.storage.store.clone(), metrics.clone())?);
        let holder = Holder::generate();
        let budgets = Budgets::new(&config, descriptors, metrics.clone());
        let thread = |name: &str| Worker::start(name.to_owned());
        let threads =
            Threads { admin: thread("admin")?, bulk: thread("bulk")?, ops: thread("ops")? };
        let cache = KeyCache::new(config.storage.cache, store.clone(), metrics.clone());
        let usage = Usage::new(config.storage.usage, metrics.clone());
        tokio::spawn(budgets.clone().reclaim(cache.clone()));
        if let Some(memory) = config.memory {
            tracing::info!("keeping memory under {}", bytesize::ByteSize(memory.limit as u64));
            let (cache, usage) = (cache.clone(), usage.clone());
            tokio::spawn(budgets.clone().watch(memory, move || cache.weight().max(usage.weight())));
        }
        let follower = tokio::spawn({
            let (cache, holder) = (cache.clone(), holder.clone());
            async move { cache.follow(&holder).await }
        });
        threads.bulk.handle.spawn(log_findings(store.on(Lane::Bulk), config.manages_keys()));
        offer_store(&threads.bulk.handle, store.on(Lane::Bulk));
        let announces_use =
            config.webhooks.iter().any(|webhook| webhook.events.contains(&USED_EVENT));
        let stop_flushing = CancellationToken::new();
        let flusher =
            Flusher::new(usage.clone(), store.on(Lane::Bulk), holder.clone(), announces_use);
        let flusher =
            (threads.bulk.handle.spawn(flusher.run(stop_flushing.clone())), stop_flushing);

        let limiter = Limiter::new(
            store.clone(),
            holder.clone(),
            config.storage.cache.max_keys,
            metrics.clone(),
        );
        let prober = Prober {
            config: live.clone(),
            limiter: limiter.clone(),
            budgets: budgets.clone(),
            metrics: metrics.clone(),
        };
        let prober = Arc::new(prober);
        let services = Services {
            store,
            cache: cache.clone(),
            config: live.clone(),
            probe: Arc::new(move |key, paths, is_metered| {
                Box::pin(prober.clone().probe(key, paths, is_metered))
            }),
        };
        let api = manage(&services, &usage, &budgets, &threads.bulk.handle, &metrics)?;
        deliver(&services, &holder, &threads.bulk.handle, &metrics).await?;
        let drain = Arc::<Drain>::default();
        let shared = Arc::new(Shared {
            drain: drain.clone(),
            tracer: Tracer::start(&threads.ops.handle, metrics.clone()),
            cache,
            limiter,
            budgets: budgets.clone(),
            access_log: (config.log.access)
                .then(|| {
                    AccessLog::start(
                        config.log.format,
                        config.listeners.workers,
                        metrics.access_log_dropped_total.clone(),
                    )
                })
                .transpose()?,
            metrics: metrics.clone(),
            management: {
                let api = api.clone();
                Box::new(move |request, peer, tab| {
                    let api = api.clone();
                    Box::pin(async move { api.answer(request, &peer, &tab, Entrance::Proxy).await })
                })
            },
        });
        let workers: Vec<_> = (0..config.listeners.workers)
            .map(|number| thread(&format!("worker-{number}")))
            .collect::<Result<_, _>>()?;
        let gate = |worker: &Worker| {
            Gate::new(shared.clone(), config.clone(), usage.recorder(), worker.handle.clone())
        };
        let gates: Vec<_> = workers.iter().map(gate).collect();

        let secured = [Some(&listeners.proxy), listeners.admin.as_ref()].into_iter().flatten();
        let certificates = secured
            .filter_map(|listener| Some((listener.name, listener.certificates.clone()?)))
            .collect();
        tokio::spawn(
            Reloader {
                sources,
                config: live.clone(),
                gates: gates.clone(),
                certificates,
                budgets,
                metrics,
            }
            .run(hangups),
        );

        let app = Self {
            proxy_address: listeners.proxy.address,
            admin_address: listeners.admin.as_ref().map(|admin| admin.address),
            ops_address: listeners.ops.address,
            config: live,
            shared,
            holder,
            workers,
            threads,
            drain,
            follower,
            flusher,
            terminate,
            interrupt,
        };
        app.open(listeners, gates, api)?;
        Ok(app)
    }

    fn open(&self, listeners: Listeners, gates: Vec<Arc<Gate>>, api: Api) -> Result<()> {
        let (config, drain, Shared { budgets, metrics, .. }) =
            (&self.config, &self.drain, &*self.shared);
        listeners.proxy.serve(self.worker_seats(&gates, Proxy), config, drain, budgets, metrics)?;
        if let Some((listener, (_, body))) =
            listeners.forward_auth.zip(config.load().listeners.forward_auth.clone())
        {
            listener.serve(
                self.worker_seats(&gates, |gate| ForwardAuth { gate, body }),
                config,
                drain,
                budgets,
                metrics,
            )?;
        }
        if let Some(listener) = listeners.admin {
            listener.serve(
                vec![Seat::only(&self.threads.admin.handle, api)?],
                config,
                drain,
                budgets,
                metrics,
            )?;
        }
        offer_drain(&self.threads.ops.handle, self.ops_address, drain.clone());
        // Outside the drain: probes and scrapes are answered to the end.
        let ops = Ops { shared: self.shared.clone(), gates, config: config.clone() };
        Ok(listeners.ops.serve(
            vec![Seat::only(&self.threads.ops.handle, ops)?],
            config,
            &Arc::default(),
            budgets,
            metrics,
        )?)
    }

    fn worker_seats<H: Handler>(
        &self,
        gates: &[Arc<Gate>],
        handler: impl Fn(Arc<Gate>) -> H,
    ) -> Vec<Seat<H>> {
        let seat = |(number, (worker, gate)): (usize, (&Worker, &Arc<Gate>))| Seat {
            runtime: worker.handle.clone(),
            handler: handler(gate.clone()),
            load: self.shared.metrics.worker_connections.with_label_values(&[number.to_string()]),
        };
        self.workers.iter().zip(gates).enumerate().map(seat).collect()
    }

    /// Serves until a signal, then drains. A second signal cuts the drain short.
    pub async fn run(mut self) -> Result<()> {
        let delay = tokio::select! {
            _ = self.terminate.recv() => self.config.load().timeouts.drain_delay,
            _ = self.interrupt.recv() => Duration::ZERO,
            fault = &mut self.follower => return Err(fault?),
        };
        self.drain.announce();
        tracing::info!("draining");
        let drain = async {
            // Load balancers take a moment to notice that this replica is unready.
            tokio::time::sleep(delay).await;
            self.drain.close(self.config.load().timeouts.drain).await
        };
        tokio::select! {
            open = drain => if open > 0 { tracing::warn!("closing {open} connections that outlasted timeouts.drain") },
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
        for worker in self.workers.into_iter().chain([self.threads.admin]) {
            worker.stop().await;
        }
        self.follower.abort();
        self.flusher.1.cancel();
        let _ = tokio::join!(
            self.shared.cache.return_lease(&self.holder),
            self.shared.limiter.close(),
            self.flusher.0,
            OptionFuture::from(
                self.shared.tracer.clone().map(|tracer| tracer.close(&self.threads.ops.handle))
            ),
        );
        tokio::join!(self.threads.bulk.stop(), self.threads.ops.stop());
        self.shared.access_log.iter().for_each(AccessLog::flush);
        tracing::info!("stopped");
        Ok(())
    }
}

impl Listeners {
    fn bind(config: &Config) -> Result<Self> {
        let wanted = &config.listeners;
        Ok(Self {
            proxy: Listener::bind(&wanted.proxy)?,
            admin: wanted.admin.as_ref().map(Listener::bind).transpose()?,
            forward_auth: wanted
                .forward_auth
                .as_ref()
                .map(|(listen, _)| Listener::bind(listen))
                .transpose()?,
            ops: Listener::bind(&wanted.ops)?,
        })
    }
}

/// What `keygate doctor` would say, once the store answers. That needs no lease, and may explain a lack of one.
async fn log_findings(store: Arc<Store>, manages: bool) {
    loop {
        match store.diagnose(manages).await {
            Ok(findings) => return findings.iter().for_each(Finding::log),
            Err(_) => tokio::time::sleep(Duration::from_secs(1)).await,
        }
    }
}

/// The admin API, with the sweep that goes with it.
fn manage(
    services: &Services,
    usage: &Arc<Usage>,
    budgets: &Budgets,
    bulk: &Handle,
    metrics: &Arc<Metrics>,
) -> Result<Api> {
    let config = services.config.load_full();
    let has_listener = config.listeners.admin.is_some();
    let stored_token = match (config.secrets.operator_token, &services.store.options.location) {
        (None, Location::Folder(folder)) if has_listener => Some(stored_operator_token(folder)?),
        _ => None,
    };
    let token = config.secrets.operator_token.or(stored_token);
    if has_listener && token.is_none() && config.listeners.operator_jwt.is_none() {
        tracing::info!("the operator routes are off: set KEYGATE_OPERATOR_TOKEN to manage tenants");
    }
    let reception = Reception::new(services, usage.recorder(), stored_token)?;
    let revocations = Admin::new(services, Lane::Revocation, Handle::current());
    let others = Admin::new(services, Lane::Bulk, bulk.clone());
    bulk.spawn(others.clone().sweep(has_listener));
    Ok(Api::new(reception, revocations, others, budgets, metrics.clone()))
}

async fn deliver(
    services: &Services,
    holder: &Holder,
    bulk: &Handle,
    metrics: &Metrics,
) -> Result<()> {
    let (live, config) = (services.config.clone(), services.config.load_full());
    let has_listener = config.listeners.admin.is_some();
    let mut couriers = Courier::all(&live, &services.store.on(Lane::Bulk), holder, metrics)?;
    let start = bulk.spawn(async move {
        if config.manages_keys() {
            // If the store is away, each tries again by itself.
            futures_util::future::join_all(couriers.iter_mut().map(Courier::register)).await;
        }
        for courier in couriers {
            tokio::spawn(courier.run(live.clone(), has_listener));
        }
    });
    Ok(start.await?)
}

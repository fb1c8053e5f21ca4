//! Revocations and suspensions race with faults, and the recorded history must keep the promise.
//!
//! The seed fixes the order of faults, their victims and every pause. `FAULT_SEED` picks another.

use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::support::{
    Deployment, Fleet, History, Network, Security, Topology, durable_redis, impatient, patiently,
};
use crate::harness::{Key, Redis};

const REPLICAS: usize = 3;
/// Of each round's keys, this many are in every cache, and as many again in none.
const KEYS_OF_EACH_KIND: usize = 6;

#[derive(Clone, Copy, Debug)]
enum Fault {
    ReplicaFrozen,
    ReplicaKilled,
    /// Between one replica and Redis.
    Link(Network),
    /// While one replica is cut off, so that it never sees the entries.
    LogTrimmed,
    RedisRestarted,
    /// It stays down until another node has taken over, and then comes back empty.
    PrimaryKilled,
}

/// How a key loses its access.
#[derive(Clone, Debug)]
enum End {
    Revoked,
    Suspended,
    /// By the tenant's id.
    TenantSuspended(String),
}

type Doomed = (Key, End);

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_fault_of_a_replica_the_network_or_redis_lets_a_revoked_or_suspended_key_in() {
    let mut redis = durable_redis().await;
    let fleet = Fleet::start(REPLICAS, &redis, impatient).await;
    let faults = [
        Fault::ReplicaFrozen,
        Fault::ReplicaKilled,
        Fault::Link(Network::Cut),
        Fault::Link(Network::Silent),
        Fault::Link(Network::Slow(Duration::from_millis(300))),
        Fault::Link(Network::SlowApprovals(Duration::from_millis(700))),
        Fault::Link(Network::SlowApprovals(Duration::from_millis(400))),
        Fault::LogTrimmed,
        Fault::RedisRestarted,
    ];

    Trial::new(fleet, &mut redis).endure(faults.to_vec()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn sentinel_failover_lets_no_revoked_key_in() {
    endure_failover(Topology::Sentinel).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn cluster_failover_lets_no_revoked_key_in() {
    endure_failover(Topology::Cluster).await;
}

async fn endure_failover(topology: Topology) {
    let mut deployment = Deployment::start(topology, Security::Open).await;
    let setup = impatient(deployment.setup().await).env("KEYGATE_STORE_WAIT_REPLICAS", "1");
    let fleet = Fleet::of(vec![setup; REPLICAS]).await;

    let faults = vec![Fault::PrimaryKilled, Fault::ReplicaFrozen];
    Trial::new(fleet, &mut deployment.nodes[0]).endure(faults).await;

    let promoted = |node: &Redis| node.cli(&["ROLE"]).starts_with("master");
    assert!(deployment.nodes.iter().rev().take(2).any(promoted), "no replica took over");
}

struct Trial<'a> {
    fleet: Fleet,
    primary: &'a mut Redis,
    history: History,
    seed: u64,
    random: StdRng,
}

impl<'a> Trial<'a> {
    fn new(fleet: Fleet, primary: &'a mut Redis) -> Self {
        let seed = std::env::var("FAULT_SEED").map_or(1, |seed| seed.parse().expect("a number"));
        let random = StdRng::seed_from_u64(seed);
        Self { fleet, primary, history: History::default(), seed, random }
    }

    async fn endure(mut self, mut faults: Vec<Fault>) {
        faults.shuffle(&mut self.random);
        let mut revoked = Vec::new();
        for fault in faults {
            let victim = self.random.random_range(0..REPLICAS);
            revoked.extend(self.round(fault, victim).await);
            self.history.check(&format!("seed {}, {fault:?}, replica {victim}", self.seed));
        }
        for (key, end) in &revoked {
            let code = if matches!(end, End::Revoked) { "key_revoked" } else { "key_suspended" };
            self.fleet.assert_refused(key, 401, code).await;
        }
        let tally = self.history.check(&format!("seed {}", self.seed));
        println!("seed {}: {tally:?}", self.seed);
        assert!(tally.accepted_in_time > 0 && tally.refused_afterwards > 0, "{tally:?}");
    }

    /// Revokes or suspends a batch of keys around one fault, heals it, and gives the keys.
    async fn round(&mut self, fault: Fault, victim: usize) -> Vec<Doomed> {
        let bystander = self.fleet.hot_key().await;
        let (mut hot, mut cold) = (Vec::new(), Vec::new());
        for end in [End::Revoked, End::Suspended].iter().cycle().take(KEYS_OF_EACH_KIND) {
            hot.push((self.fleet.hot_key().await, end.clone()));
            cold.push((self.fleet.cold_key().await, end.clone()));
        }
        let create = || {
            self.fleet.replicas[0]
                .operator("POST", "/operator/tenants")
                .json(json!({"name": "Paused"}))
        };
        let tenant = patiently(create).await.expect(201);
        let owner = Key::of(tenant["admin_key"].clone());
        self.fleet.warm(&owner).await;
        hot.push((owner, End::TenantSuspended(tenant["id"].as_str().unwrap().to_owned())));
        let busy: Vec<_> = hot.iter().map(|(key, _)| key).chain([&bystander]).cloned().collect();
        let load = self.history.load(&self.fleet, &busy);

        // The first revokes answer just before the fault, when they are easiest to lose.
        let mut probes = self.revoke(&hot[..2], &cold[..2], victim).await;
        self.inject(fault, victim).await;
        probes.extend(self.revoke(&hot[2..], &cold[2..], victim).await);
        sleep(self.pause()).await;
        self.heal(fault, victim).await;
        join_all(probes.into_iter().map(JoinSet::join_all)).await;

        for replica in &self.fleet.replicas {
            replica.await_lease().await;
            patiently(|| replica.read_events(&bystander)).await.expect(200);
        }
        let keys = [hot, cold].concat();
        for (key, _) in &keys {
            self.history.probe(&self.fleet, key).join_all().await;
        }
        drop(load);
        keys
    }

    /// Uses each key everywhere just before its revoke, which puts the cold ones' lookups in
    /// flight. Gives the requests, which may not have finished.
    async fn revoke(&mut self, hot: &[Doomed], cold: &[Doomed], victim: usize) -> Vec<JoinSet<()>> {
        let mut plans = Vec::new();
        for key in hot.iter().chain(cold) {
            let writer = (victim + self.random.random_range(1..REPLICAS)) % REPLICAS;
            plans.push((key, writer, self.pause(), self.pause()));
        }
        let (fleet, history) = (&self.fleet, &self.history);
        let runs =
            plans.into_iter().enumerate().map(async |(at, ((key, end), writer, start, lead))| {
                sleep(start).await;
                let mut probes = vec![history.probe(fleet, key)];
                sleep(lead).await;
                let call = || match end {
                    End::Revoked => fleet.manage(writer, "DELETE", &key.path()),
                    End::Suspended => {
                        fleet.manage(writer, "POST", &format!("{}/suspend", key.path()))
                    }
                    End::TenantSuspended(id) => fleet.replicas[writer]
                        .operator("POST", &format!("/operator/tenants/{id}/suspend")),
                };
                history.end(key, async { drop(patiently(call).await.expect(200)) }).await;
                // Cold keys are left alone for now: a second lookup would paper over a stale first one.
                if at < hot.len() {
                    probes.push(history.probe(fleet, key));
                }
                probes
            });
        join_all(runs).await.into_iter().flatten().collect()
    }

    fn pause(&mut self) -> Duration {
        Duration::from_millis(self.random.random_range(10..100))
    }

    async fn inject(&mut self, fault: Fault, victim: usize) {
        match fault {
            Fault::ReplicaFrozen => self.fleet.replicas[victim].process.signal(Signal::STOP),
            Fault::ReplicaKilled => self.fleet.replicas[victim].process.kill(),
            Fault::Link(network) => self.fleet.relays[victim].set(network),
            Fault::LogTrimmed => self.fleet.relays[victim].set(Network::Cut),
            Fault::RedisRestarted => self.primary.restart().await,
            Fault::PrimaryKilled => self.primary.process.kill(),
        }
    }

    async fn heal(&mut self, fault: Fault, victim: usize) {
        match fault {
            Fault::ReplicaFrozen => self.fleet.replicas[victim].process.signal(Signal::CONT),
            Fault::ReplicaKilled => self.fleet.replicas[victim].restart().await,
            Fault::Link(_) => self.fleet.relays[victim].set(Network::Clear),
            Fault::LogTrimmed => {
                let trimmed = self.primary.cli(&["XTRIM", "keygate:{core}:log", "MAXLEN", "1"]);
                assert!(trimmed.parse::<u32>().unwrap() > 0);
                self.fleet.relays[victim].set(Network::Clear);
            }
            Fault::RedisRestarted => {}
            Fault::PrimaryKilled => self.primary.restart().await,
        }
    }
}

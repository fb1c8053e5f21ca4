//! Redis changes its primary.

use serde_json::json;

use super::support::{
    Deployment, Fleet, History, Network, Relay, Security, Topology, assert_service_ends_with_503,
    await_replicas, follow, impatient, patiently,
};
use crate::harness::{Redis, Setup, until};

/// A primary and its replica behind one address, as managed services offer them.
struct Pair {
    primary: Redis,
    standby: Redis,
    replication: Relay,
}

impl Pair {
    async fn start() -> Self {
        let node = async || Redis::start_with(&["--repl-diskless-sync-delay", "0"]).await;
        let (primary, standby) = (node().await, node().await);
        let replication = Relay::to(primary.port).await;
        follow(&standby, replication.port);
        await_replicas(&primary, 1).await;
        Self { primary, standby, replication }
    }

    async fn await_replication(&self) {
        let records = |node: &Redis| node.cli(&["KEYS", "keygate:{core}:r:*"]).lines().count();
        until("replication", async || records(&self.standby) == records(&self.primary)).await;
    }

    fn promote_standby(&self) {
        assert_eq!(self.standby.cli(&["REPLICAOF", "NO", "ONE"]), "OK");
    }

    /// Makes the old primary the new one's replica. Its clients stay connected.
    async fn demote_primary(&self) {
        follow(&self.primary, self.standby.port);
        await_replicas(&self.standby, 1).await;
    }
}

fn waiting(setup: Setup) -> Setup {
    impatient(setup).env("KEYGATE_STORE_WAIT_REPLICAS", "1")
}

#[tokio::test]
async fn write_to_a_demoted_primary_fails_and_the_new_primary_is_found() {
    let pair = Pair::start().await;
    let fleet = Fleet::start(2, &pair.primary, waiting).await;
    let key = fleet.hot_key().await;

    pair.promote_standby();
    pair.demote_primary().await;
    fleet.manage(0, "DELETE", &key.path()).await.assert_error(503, "store_unavailable");

    for relay in &fleet.relays {
        relay.point_at(pair.standby.port);
    }
    fleet.warm(&key).await;
    fleet.revoke(0, &key).await;
    fleet.assert_refused(&key, 401, "key_revoked").await;
}

#[tokio::test]
async fn with_wait_a_revoke_is_not_reported_until_a_redis_replica_has_it() {
    let pair = Pair::start().await;
    let fleet = Fleet::start(1, &pair.primary, waiting).await;
    let key = fleet.hot_key().await;

    pair.replication.set(Network::Cut);
    for _first_and_repeat in 0..2 {
        fleet.manage(0, "DELETE", &key.path()).await.assert_error(503, "store_unavailable");
    }
    pair.replication.set(Network::Clear);
    fleet.revoke(0, &key).await;

    pair.replication.set(Network::Cut);
    pair.promote_standby();
    pair.demote_primary().await;
    fleet.relays[0].point_at(pair.standby.port);
    fleet.cold_key().await;
    fleet.assert_refused(&key, 401, "key_revoked").await;
}

#[tokio::test]
async fn address_that_moves_off_a_lagging_old_primary_lets_no_revoked_key_in() {
    let pair = Pair::start().await;
    let fleet = Fleet::start(3, &pair.primary, impatient).await;
    let (keys, history) = ([fleet.hot_key().await, fleet.cold_key().await], History::default());
    pair.await_replication().await;

    // Every gateway keeps its connections to the old primary, which hears nothing more from the new.
    pair.promote_standby();
    let lagging = Relay::to(pair.standby.port).await;
    follow(&pair.primary, lagging.port);
    await_replicas(&pair.standby, 1).await;
    lagging.set(Network::Silent);
    // The last one's address has not moved yet.
    fleet.relays[..2].iter().for_each(|relay| relay.point_at(pair.standby.port));

    let load = history.load(&fleet, &keys[..1]);
    for key in &keys {
        history.revoke(&fleet, 0, key).await;
        history.probe(&fleet, key).join_all().await;
    }
    fleet.relays[2].point_at(pair.standby.port);
    for key in &keys {
        fleet.assert_refused(key, 401, "key_revoked").await;
    }
    drop(load);
    assert!(history.check("a moved address").refused_afterwards >= 2);
}

#[tokio::test]
async fn repeat_of_an_unconfirmed_change_waits_for_redis_replicas_too() {
    let pair = Pair::start().await;
    let fleet = Fleet::start(1, &pair.primary, waiting).await;
    let create = || {
        fleet
            .manage(0, "POST", "/v1/keys")
            .header("idempotency-key", "once")
            .json(json!({"name": "once", "role": "ingest"}))
    };

    pair.replication.set(Network::Cut);
    for _first_and_repeat in 0..2 {
        create().await.assert_error(503, "store_unavailable");
    }
    pair.replication.set(Network::Clear);

    let id = patiently(create).await.expect(200)["id"].as_str().unwrap().to_owned();
    assert_eq!(pair.standby.cli(&["EXISTS", &format!("keygate:{{core}}:r:key/{id}")]), "1");
}

#[tokio::test]
async fn renewals_reuse_their_connections_to_the_sentinels() {
    let deployment = Deployment::start(Topology::Sentinel, Security::Open).await;
    let gateway = deployment.setup().await.env("KEYGATE_STORE_LEASE", "200ms").start().await;
    let renew = async |more: f64| {
        let renewals = gateway.metric("keygate_lease_renewals_total").await;
        gateway.await_metric("keygate_lease_renewals_total", |count| count > renewals + more).await;
    };
    renew(5.0).await;
    let before = deployment.connections_to_sentinels();

    renew(30.0).await;

    assert!(deployment.connections_to_sentinels() < before + 15);
}

#[tokio::test]
async fn revokes_and_lookups_wait_while_cluster_moves_their_slot() {
    let deployment = Deployment::start(Topology::Cluster, Security::Open).await;
    let fleet = Fleet::of(vec![deployment.setup().await]).await;
    let (hot, cold) = (fleet.hot_key().await, fleet.cold_key().await);
    let (from, to) = (&deployment.nodes[0], &deployment.nodes[1]);
    let slot = from.cli(&["CLUSTER", "KEYSLOT", "{core}"]);
    let [old, new] = [from, to].map(|node| node.cli(&["CLUSTER", "MYID"]));
    let migrate = |keys: &[&str]| {
        let port = to.port.to_string();
        from.cli(&[&["MIGRATE", "127.0.0.1", &port, "", "0", "5000", "KEYS"], keys].concat())
    };
    to.cli(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &old]);
    from.cli(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &new]);
    assert_eq!(
        migrate(&["keygate:{core}:meta", &format!("keygate:{{core}}:r:key/{}", hot.id)]),
        "OK"
    );

    let finish = async {
        // The fault is its length: enough for the Redis client's own retries to run out.
        tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        migrate(
            &from.cli(&["CLUSTER", "GETKEYSINSLOT", &slot, "1000"]).lines().collect::<Vec<_>>(),
        );
        // The third node hears of it only by gossip, and sends clients to the old owner until then.
        for node in [to, from] {
            node.cli(&["CLUSTER", "SETSLOT", &slot, "NODE", &new]);
        }
    };
    let (revoke, lookup, ()) = tokio::join!(
        fleet.manage(0, "DELETE", &hot.path()),
        fleet.replicas[0].read_events(&cold),
        finish
    );

    revoke.expect(200);
    lookup.expect(200);
    fleet.assert_refused(&hot, 401, "key_revoked").await;
}

#[tokio::test]
async fn primary_that_the_sentinels_deposed_cannot_keep_a_key_alive() {
    let deployment = Deployment::start(Topology::Sentinel, Security::Open).await;
    let fleet = Fleet::of(vec![waiting(deployment.setup().await); 2]).await;
    let (key, old) = (fleet.hot_key().await, &deployment.nodes[0]);

    // It never learns that it was replaced, as if the sentinels could not reach it.
    old.cli(&["ACL", "SETUSER", "default", "-replicaof", "-slaveof"]);
    deployment.force_sentinel_failover().await;
    await_replicas(old, 0).await;
    fleet.revoke(0, &key).await;

    fleet.assert_refused(&key, 401, "key_revoked").await;
    assert!(old.cli(&["ROLE"]).starts_with("master"));
}

#[tokio::test]
async fn min_replicas_to_write_stops_an_old_primary_from_vouching_for_keys() {
    let pair = Pair::start().await;
    pair.primary.cli(&["CONFIG", "SET", "min-replicas-to-write", "1"]);
    let fleet = Fleet::start(1, &pair.primary, waiting).await;
    let key = fleet.hot_key().await;

    pair.promote_standby();
    fleet.replicas[0].await_lease_loss().await;

    fleet.replicas[0].read_events(&key).await.assert_error(503, "store_unavailable");
}

#[tokio::test]
async fn demoted_primary_is_not_asked_about_keys() {
    let pair = Pair::start().await;
    let fleet = Fleet::start(1, &pair.primary, impatient).await;
    let key = fleet.hot_key().await;

    pair.promote_standby();
    pair.demote_primary().await;
    fleet.replicas[0].await_lease_loss().await;

    assert_service_ends_with_503(&fleet.replicas[0], &key).await;
}

#[tokio::test]
async fn gateway_that_has_met_the_new_primary_does_not_go_back_to_the_old() {
    let pair = Pair::start().await;
    let fleet = Fleet::start(1, &pair.primary, impatient).await;
    let (replica, relay, key) = (&fleet.replicas[0], &fleet.relays[0], fleet.hot_key().await);
    pair.await_replication().await;
    let move_to = async |redis: &Redis| {
        relay.set(Network::Cut);
        replica.await_lease_loss().await;
        relay.point_at(redis.port);
        relay.set(Network::Clear);
    };
    pair.promote_standby();
    move_to(&pair.standby).await;
    replica.await_lease().await;
    fleet.revoke(0, &key).await;

    move_to(&pair.primary).await;

    let renewals = replica.metric("keygate_lease_renewals_total").await;
    replica.await_metric("keygate_lease_renewals_total", |count| count > renewals + 3.0).await;
    replica.read_events(&key).await.assert_error(503, "store_unavailable");
}

/// The limit that the manual warns of, and the reason for `store.wait_replicas`.
#[tokio::test]
async fn without_wait_a_failover_can_bring_a_revoked_key_back() {
    let mut pair = Pair::start().await;
    let fleet = Fleet::start(1, &pair.primary, impatient).await;
    let key = fleet.hot_key().await;
    pair.await_replication().await;

    pair.replication.set(Network::Cut);
    fleet.revoke(0, &key).await;
    pair.primary.process.kill();
    pair.promote_standby();
    fleet.relays[0].point_at(pair.standby.port);

    fleet.replicas[0].await_metric("keygate_cache_resets_total", |resets| resets > 0.0).await;
    fleet.warm(&key).await;
}

//! The gate before a format that is newer than this release's.

use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::config::{Config, Sources};
use crate::store::{Commit, FORMAT, Holder, Position, Store, StoreError};
use crate::telemetry::Metrics;

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

async fn start() -> (Server, Store) {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]);
    let server =
        Server(command.stdout(Stdio::null()).spawn().expect("redis-server; run scripts/test"));
    let flags = [("--store", format!("redis://127.0.0.1:{port}"))].into();
    let config = Config::load(&Sources { flags, ..Sources::default() }).unwrap();
    let store = Store::open(config.storage.store, Arc::new(Metrics::new().unwrap())).unwrap();
    let started = Instant::now();
    while let Err(error) = store.get_one_raw("any").await {
        assert!(started.elapsed() < Duration::from_secs(60), "{error}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    (server, store)
}

#[tokio::test]
async fn newer_format_is_refused_until_every_holder_knows_it_and_its_first_use_raises_the_version()
{
    let (_server, store) = start().await;
    let newer = Holder(format!("newer.{}", FORMAT + 1));
    let mut commit = Commit { format: FORMAT + 1, ..Commit::default() };
    commit.put("novelty".to_owned(), &true);
    store.renew(&newer, &Position::default()).await.unwrap();

    for older in [Holder("first-release".to_owned()), Holder::generate()] {
        store.renew(&older, &Position::default()).await.unwrap();
        assert!(matches!(store.commit(&commit).await, Err(StoreError::OlderReplicas)));
        assert_eq!(store.get_one_raw("novelty").await.unwrap(), None);
        store.release(&older).await.unwrap();
    }

    assert!(store.commit(&commit).await.unwrap().is_some());
    assert!(matches!(store.get_one_raw("novelty").await, Err(StoreError::NewerFormat(_))));
}

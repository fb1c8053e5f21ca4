//! Reading Redis as it was at one moment, while changes go on.

use async_trait::async_trait;
use redis::{FromRedisValue, Value, pipe};

use super::answers::read;
use super::clock::Server;
use super::script::{Call, SNAPSHOT};
use super::{Redis, entries};
use crate::keys::random_text;
use crate::store::backend::{Backend, Snapshot};
use crate::store::{Entry, Scan, StoreError, StoreResult, index};

struct Copied {
    redis: Redis,
    server: Server,
    token: String,
    uncounted: i64,
}

/// For a user that may only read. It is one state only if nothing changes meanwhile.
struct Unguarded {
    redis: Redis,
    traces: Option<Vec<Value>>,
}

impl Redis {
    pub(super) async fn begin_snapshot(&self) -> StoreResult<Box<dyn Snapshot>> {
        if self.try_command(self.records, self.prove_primary(&mut pipe())).await?.is_err() {
            return Ok(Box::new(Unguarded { traces: self.traces().await?, redis: self.clone() }));
        }
        let server = self.introduce(self.records).await?;
        let mut copied =
            Copied { redis: self.clone(), server, token: random_text(16), uncounted: 0 };
        copied.uncounted = copied.run(copied.call("begin")).await?;
        Ok(Box::new(copied))
    }

    /// Any change to what a backup holds shows in these. `None` during an erasure, which may not.
    async fn traces(&self) -> StoreResult<Option<Vec<Value>>> {
        let (meta, audit) = (self.core("meta", ""), self.core("i:", index::AUDIT));
        let mut commands = pipe();
        commands.cmd("HMGET").arg(&meta).arg("head").cmd("ZCARD").arg(&audit);
        commands
            .cmd("ZRANGE")
            .arg(&audit)
            .arg(-1)
            .arg(-1)
            .cmd("ZCARD")
            .arg(self.core("i:", index::ERASING));
        let traces = self.link.query(self.records, &meta, &commands).await?;
        Ok(Some(traces).filter(|traces| traces.last() == Some(&Value::Int(0))))
    }
}

impl Copied {
    fn call(&self, action: &str) -> Call {
        let (mut call, redis) = (Call::new(&SNAPSHOT), &self.redis);
        for name in ["meta", "undo", "undo-index"] {
            call.key(redis.core(name, ""));
        }
        call.key(redis.core("i:", index::AUDIT))
            .arg(action)
            .arg(&self.token)
            .arg(self.server.now());
        call
    }

    async fn run<T: FromRedisValue>(&self, call: Call) -> StoreResult<T> {
        match call.run(&self.redis.link, self.redis.records).await? {
            Value::Nil => Err(StoreError::failed(
                "Redis lost the backup's place, in a restart or a long pause",
            )),
            value => read(value),
        }
    }
}

#[async_trait]
impl Snapshot for Copied {
    async fn get(&self, names: &[String]) -> StoreResult<Vec<Option<String>>> {
        let mut call = self.call("get");
        names.iter().for_each(|name| _ = call.key(self.redis.core("r:", name)));
        let values: Vec<String> = self.run(call).await?;
        Ok(values.into_iter().map(|value| Some(value).filter(|value| !value.is_empty())).collect())
    }

    async fn scan(&self, scan: &Scan) -> StoreResult<Vec<Entry>> {
        let mut call = self.call("scan");
        scan.indexes.iter().for_each(|index| _ = call.key(self.redis.core("i:", index)));
        call.arg(scan.scores.start()).arg(scan.limit);
        entries(self.run(call).await?)
    }

    async fn confirm(&self) -> StoreResult<()> {
        match self.run::<i64>(self.call("check")).await? == self.uncounted {
            true => Ok(()),
            false => Err(StoreError::failed(
                "a replica of an older release changed keys meanwhile: finish the upgrade, or try again",
            )),
        }
    }

    async fn close(&self) {
        // Otherwise the next change after two minutes drops the copies.
        let _ = self.run::<Value>(self.call("end")).await;
    }
}

#[async_trait]
impl Snapshot for Unguarded {
    async fn get(&self, names: &[String]) -> StoreResult<Vec<Option<String>>> {
        self.redis.get(names).await
    }

    async fn scan(&self, scan: &Scan) -> StoreResult<Vec<Entry>> {
        self.redis.scan(scan).await
    }

    async fn confirm(&self) -> StoreResult<()> {
        match self.traces.is_some() && self.redis.traces().await? == self.traces {
            true => Ok(()),
            false => Err(StoreError::failed(
                "keys changed meanwhile, and this Redis user cannot mark a snapshot: back up with --url",
            )),
        }
    }

    async fn close(&self) {}
}

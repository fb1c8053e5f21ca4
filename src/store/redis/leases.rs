//! Leases and the change log, from the holder's side and the writer's.

use std::time::{Duration, Instant};

use redis::pipe;

use super::Redis;
use super::answers::read;
use super::line::Line;
use super::link::Request;
use super::script::{OUTSTANDING, RENEW};
use super::server::Errand;
use crate::store::{Change, Holder, Position, Receipt, Renewal, StoreError, StoreResult};

/// Where the server hides its identity, any new connection may be to one that has lost leases.
pub(super) fn at_worst(outstanding: u64, longest: u64, known_since: Option<Instant>) -> Duration {
    let unseen =
        known_since.map(|since| Duration::from_millis(longest).saturating_sub(since.elapsed()));
    Duration::from_millis(outstanding).max(unseen.unwrap_or_default())
}

impl Redis {
    pub(super) async fn renew_lease(
        &self,
        holder: &Holder,
        applied: &Position,
    ) -> StoreResult<Renewal> {
        let sent = Instant::now();
        let errand = Errand {
            script: &RENEW,
            line: Line::Lease,
            token: "",
            is_vital: true,
            is_repeatable: true,
        };
        let answer = self.run(errand, |call| {
            call.arg(holder.as_str()).arg(&applied.epoch).arg(applied.entry).arg(&applied.token);
            call.at_most(self.lease);
        });
        let answer = answer.await?;
        let (epoch, head, follows, entries, token, replicas): (
            String,
            u64,
            bool,
            Vec<String>,
            String,
            u32,
        ) = read(answer.value)?;
        let is_same_server = self.enter(&epoch, answer.known_since, sent)?;
        if answer.known_since.is_some() {
            // Revocations wait out a lease on a new connection, so theirs is kept open ahead of need.
            let redis = self.clone();
            tokio::spawn(
                async move { redis.try_command(Line::Revocation, pipe().cmd("TIME")).await },
            );
        }

        let entry = if follows { applied.entry + entries.len() as u64 } else { head };
        let changes = || entries.iter().flat_map(|entry| Change::decode(entry)).collect();
        Ok(Renewal {
            position: Position { epoch, entry, token },
            changes: (follows && is_same_server).then(changes),
            behind: head.saturating_sub(entry),
            replicas,
        })
    }

    /// False if the server may be another. This runs before the cache is emptied, so that it is
    /// refilled over new connections.
    fn enter(&self, epoch: &str, connected: Option<Instant>, sent: Instant) -> StoreResult<bool> {
        let standing = &mut *self.standing.lock();
        if standing.epoch != epoch && standing.former_epoch == epoch {
            self.link.reset();
            return Err(StoreError::failed(
                "this is a primary that was deposed: stop it, or restart it if it is meant to serve",
            ));
        }
        let is_same = standing.epoch == epoch && standing.connected == connected;
        if !is_same {
            self.link.reset_all_but(Line::Lease);
        }
        if standing.epoch != epoch {
            standing.former_epoch = std::mem::replace(&mut standing.epoch, epoch.to_owned());
        }
        (standing.connected, standing.until) = (connected, Some(sent + self.lease.mul_f64(0.9)));
        Ok(is_same)
    }

    pub(super) async fn await_entry(
        &self,
        applied: &Position,
        patience: Duration,
    ) -> StoreResult<()> {
        let log = self.core("log", "");
        let mut commands = pipe();
        commands.cmd("XREAD").arg("COUNT").arg(1).arg("BLOCK").arg(patience.as_millis() as u64);
        commands.arg("STREAMS").arg(&log).arg(format!("{}-0", applied.entry));
        // Redis looks at its timeouts only ten times a second.
        let slack = self.link.options().timeout.min(patience).max(Duration::from_millis(150));
        let request =
            Request { line: Line::Tail, key: &log, commands: &commands, timeout: patience + slack };
        self.link.send(&request).await.map(drop).map_err(|error| self.link.explain(&error))
    }

    pub(super) async fn look_at_leases(&self, receipt: &Receipt) -> StoreResult<Option<Duration>> {
        let errand = Errand {
            script: &OUTSTANDING,
            line: self.records,
            token: "",
            is_vital: true,
            is_repeatable: true,
        };
        let Position { epoch, entry, token } = &receipt.position;
        let answer = self.run(errand, |call| _ = call.arg(epoch).arg(entry).arg(token)).await?;
        let reply: Option<(u64, u64)> = read(answer.value)?;
        Ok(reply.map(|(outstanding, longest)| at_worst(outstanding, longest, answer.known_since)))
    }

    pub(super) async fn return_lease(&self, holder: &Holder) -> StoreResult<()> {
        let mut commands = pipe();
        for table in ["leases", "applied"] {
            commands.cmd("ZREM").arg(self.core(table, "")).arg(holder.as_str());
        }
        self.link.query(Line::Lease, &self.core("leases", ""), &commands).await.map(drop)
    }
}

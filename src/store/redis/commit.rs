//! A commit, as one script.

use std::collections::HashMap;
use std::sync::atomic::Ordering;

use redis::pipe;

use super::Redis;
use super::answers::read;
use super::leases::at_worst;
use super::script::COMMIT;
use super::server::Errand;
use crate::keys::random_text;
use crate::store::layout::is_backed_up;
use crate::store::{Commit, IndexOp, Position, Receipt, StoreError, StoreResult};

/// The prelude's four keys, the marker, and the two that snapshots keep their copies in.
const FIXED_KEYS: usize = 7;

impl Redis {
    pub(super) async fn write(&self, commit: &Commit) -> StoreResult<Option<Receipt>> {
        // A commit that expects nothing needs no marker, and a sidecar may not write one.
        let is_guarded = !commit.expect.is_empty();
        if is_guarded && !commit.is_vital {
            self.require_wait().await?;
        }
        // Nor does one that only waits for the fleet, of which a tenant may make any number.
        let only_waits =
            commit.writes.is_empty() && commit.indexes.is_empty() && commit.changes.is_some();
        let token = random_text(16);
        let marker = match is_guarded && !only_waits {
            true => self.core("done:", &token),
            false => self.core("meta", ""),
        };
        let changes =
            commit.changes.as_ref().and_then(|changes| serde_json::to_string(changes).ok());
        let (keys, steps) = self.steps(commit);

        let errand = Errand {
            script: &COMMIT,
            line: self.records,
            token: &token,
            is_vital: commit.is_vital,
            is_repeatable: is_guarded,
        };
        let answer = self.run(errand, |call| {
            call.key(marker.clone()).key(self.core("undo", "")).key(self.core("undo-index", ""));
            keys.iter().for_each(|key| _ = call.key(key.clone()));
            call.arg(changes.as_deref().unwrap_or(""))
                .arg(commit.adopts)
                .arg(commit.format)
                .arg(&steps);
            if is_guarded {
                call.wait_for_replicas();
            }
        });
        let answer = answer.await?;
        let reply: Option<(String, u64, u64, u64)> = read(answer.value)?;
        Ok(reply.map(|(epoch, entry, outstanding, longest)| Receipt {
            position: Position { epoch, entry, token },
            outstanding: at_worst(outstanding, longest, answer.known_since),
        }))
    }

    /// Each key once, and the steps as JSON.
    fn steps(&self, commit: &Commit) -> (Vec<String>, String) {
        let (mut keys, mut numbers) = (Vec::new(), HashMap::new());
        let mut key = |kind, name: &str| {
            *numbers.entry(self.core(kind, name)).or_insert_with_key(|key| {
                keys.push(key.clone());
                FIXED_KEYS + keys.len()
            })
        };
        let backed_up = |name| if is_backed_up(name) { "backed up" } else { "" }.to_owned();
        let mut steps = Vec::new();
        for (name, value) in &commit.expect {
            steps.push(("expect", key("r:", name), value.as_deref().unwrap_or(""), String::new()));
        }
        for (name, value) in &commit.writes {
            let operation = if value.is_some() { "set" } else { "delete" };
            steps.push((
                operation,
                key("r:", name),
                value.as_deref().unwrap_or(""),
                backed_up(name),
            ));
        }
        for (index, operation) in &commit.indexes {
            let (operation, member, operand) = match operation {
                IndexOp::Put(entry) => ("put", &entry.member, entry.score.to_string()),
                IndexOp::Raise(entry) => ("raise", &entry.member, entry.score.to_string()),
                IndexOp::Remove(member) => ("remove", member, backed_up(index)),
                IndexOp::Append { member, keep } => {
                    ("append", member, keep.map(|keep| keep.to_string()).unwrap_or_default())
                }
            };
            steps.push((operation, key("i:", index), member, operand));
        }
        (keys, serde_json::to_string(&steps).unwrap_or_default())
    }

    /// Without `WAIT` a change would be stored and then reported as failed, and its secret lost.
    async fn require_wait(&self) -> StoreResult<()> {
        if self.link.options().wait_replicas > 0 && !self.has_wait.load(Ordering::Relaxed) {
            let refused =
                |_| StoreError::Refused("store.wait_replicas is set, and this Redis has no WAIT");
            self.try_command(self.records, pipe().cmd("WAIT").arg(0).arg(1))
                .await?
                .map_err(refused)?;
            self.has_wait.store(true, Ordering::Relaxed);
        }
        Ok(())
    }
}

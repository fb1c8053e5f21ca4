//! Trying what keygate needs of a Redis, without touching its data.

use std::time::{Duration, Instant};

use bytesize::ByteSize;
use redis::{Pipeline, Value, pipe};

use super::Redis;
use super::answers::{field, read};
use super::script::{Call, PROBE};
use crate::keys::random_text;
use crate::store::{FORMAT, Finding, StoreError, StoreResult};

const ROUND_TRIPS: usize = 5;
const ALLOW: &str = "Allow them to keygate's user: see docs/redis.md";

impl Redis {
    /// `manages` is false for a replica that only checks keys, which needs less.
    pub(super) async fn findings(&self, manages: bool) -> StoreResult<Vec<Finding>> {
        let mut info = String::new();
        for section in ["server", "replication", "persistence", "memory"] {
            info += &self.info(self.records, section).await?.unwrap_or_default();
        }
        let mut findings = vec![version(&info), self.commands(manages).await?];
        if findings.iter().any(Finding::is_fatal) {
            return Ok(findings);
        }
        let is_hidden = self.introduce(self.records).await?.id.is_none();
        findings.extend([
            identity(is_hidden),
            self.persistence(&info).await?,
            eviction(&info),
            memory(&info),
        ]);
        findings.push(self.round_trip().await?);
        if manages {
            findings.extend([self.failover(&info).await?, self.fleet().await?]);
        }
        Ok(findings)
    }

    async fn ask(&self, commands: &Pipeline) -> StoreResult<Result<Value, String>> {
        self.try_command(self.records, commands).await
    }

    async fn commands(&self, manages: bool) -> StoreResult<Finding> {
        let core = |name| self.core(name, "");
        let (meta, log, record) = (core("meta"), core("log"), self.core("r:", "probe"));
        let mut plain = vec![
            vec!["TIME"],
            vec!["HMGET", &meta, "format"],
            vec!["MGET", &record],
            vec!["XREAD", "BLOCK", "1", "STREAMS", &log, "$"],
        ];
        let applied = core("applied");
        plain.push(vec!["ZREM", &applied, ""]);
        if manages {
            plain.extend([vec!["HGETALL", &record], vec!["DEL", &record]]);
        }
        let mut refused = Vec::new();
        for command in plain {
            if self.ask(pipe().cmd(command[0]).arg(&command[1..])).await?.is_err() {
                refused.push(command[0].to_owned());
            }
        }

        let tags = [("{t:keygate-probe}", ""), ("{core}", "manages")];
        for (tag, role) in &tags[..1 + usize::from(manages)] {
            let (mut call, name) = (Call::new(&PROBE), random_text(8));
            for number in 0..4 {
                call.key(format!("{}{tag}:probe:{name}{number}", self.link.options().prefix));
            }
            match call.arg(role).run(&self.link, self.records).await.and_then(read::<String>) {
                Ok(names) => refused.extend(
                    Some(names.trim_matches('"').to_owned()).filter(|names| !names.is_empty()),
                ),
                Err(error) => {
                    return Ok(Finding::fatal(
                        "commands",
                        format!("A script failed: {error}"),
                        ALLOW,
                    ));
                }
            }
        }
        Ok(match refused.is_empty() {
            true => Finding::fine("commands", "Every command that keygate needs is allowed"),
            false => {
                Finding::fatal("commands", format!("Redis refuses {}", refused.join(", ")), ALLOW)
            }
        })
    }

    async fn persistence(&self, info: &str) -> StoreResult<Finding> {
        const TOPIC: &str = "persistence";
        let loss = match field(info, "aof_enabled") {
            Some("1") => return Ok(Finding::fine(TOPIC, "The append-only file is on")),
            None => {
                return Ok(Finding::unknown(
                    TOPIC,
                    "Check with your provider that writes survive a restart",
                ));
            }
            Some(_) => {
                let save = self.ask(pipe().cmd("CONFIG").arg("GET").arg("save")).await?;
                match save.ok().and_then(|save| read::<(String, String)>(save).ok()) {
                    Some((_, schedule)) if schedule.is_empty() => {
                        "has no persistence: keys can be lost, all of them,"
                    }
                    _ => {
                        "has no append-only persistence: recent keys can be lost, and revocations undone,"
                    }
                }
            }
        };
        Ok(Finding::warning(
            TOPIC,
            format!("Redis {loss} when it restarts"),
            "Set `appendonly yes`",
        ))
    }

    async fn round_trip(&self) -> StoreResult<Finding> {
        const TOPIC: &str = "round trip";
        let mut times = [Duration::ZERO; ROUND_TRIPS];
        for time in &mut times {
            let sent = Instant::now();
            self.ask(pipe().cmd("TIME")).await?.map_err(StoreError::failed)?;
            *time = sent.elapsed();
        }
        times.sort_unstable();
        let (time, lease) = (times[ROUND_TRIPS / 2], self.lease);
        let text = format!("{:.1} ms, against a lease of {lease:?}", time.as_secs_f64() * 1e3);
        let remedy = "Run keygate nearer to Redis, or raise store.lease and store.timeout";
        // A lease has to outlast its own renewal, the wait for news, and the next renewal.
        Ok(match time {
            _ if time > lease / 4 => Finding::fatal(TOPIC, text, remedy),
            _ if time > lease / 20 || time > self.link.options().timeout / 4 => {
                Finding::warning(TOPIC, text, remedy)
            }
            _ => Finding::fine(TOPIC, text),
        })
    }

    async fn failover(&self, info: &str) -> StoreResult<Finding> {
        const TOPIC: &str = "WAIT";
        let options = self.link.options();
        let (wanted, patience) =
            (options.wait_replicas, (options.timeout / 2).as_millis().max(1) as u64);
        let has_replicas = field(info, "connected_slaves").is_some_and(|count| count != "0");
        Ok(match self.ask(pipe().cmd("WAIT").arg(wanted).arg(patience)).await? {
            Err(_) if wanted > 0 => Finding::fatal(
                TOPIC,
                "store.wait_replicas is set, and this Redis has no WAIT, so changes are refused",
                "Set store.wait_replicas to 0; a failover can then undo the latest revokes",
            ),
            Err(_) => Finding::warning(
                TOPIC,
                "This Redis has no WAIT, so a failover may undo the latest revokes",
                "Check whether your provider replicates a write before it answers",
            ),
            Ok(Value::Int(confirmed)) if confirmed < wanted.into() => Finding::fatal(
                TOPIC,
                format!(
                    "{confirmed} of {wanted} Redis replicas confirm writes, so changes get 503"
                ),
                "Add Redis replicas, or lower store.wait_replicas",
            ),
            Ok(_) if wanted == 0 && has_replicas => Finding::warning(
                TOPIC,
                "Redis has replicas, and a failover can undo the latest revokes",
                "Set store.wait_replicas to 1",
            ),
            Ok(_) => Finding::fine(TOPIC, format!("Changes wait for {wanted} Redis replicas")),
        })
    }

    async fn fleet(&self) -> StoreResult<Finding> {
        let now = self.introduce(self.records).await?.now();
        let holders = self
            .ask(pipe().cmd("ZRANGEBYSCORE").arg(self.core("leases", "")).arg(now).arg("+inf"))
            .await?;
        let holders: Vec<String> = read(holders.map_err(StoreError::failed)?)?;
        let own = format!(".{FORMAT}");
        let others = holders.iter().filter(|holder| !holder.ends_with(&own)).count();
        let text = format!(
            "{} replicas hold a lease, {others} of them from another release",
            holders.len()
        );
        Ok(match others {
            0 => Finding::fine("replicas", text),
            _ => Finding::warning("replicas", text, "Finish the upgrade: see docs/upgrading.md"),
        })
    }
}

fn version(info: &str) -> Finding {
    const TOPIC: &str = "version";
    let named = |name, key| Some((name, field(info, key)?));
    match named("Valkey", "valkey_version").or_else(|| named("Redis", "redis_version")) {
        None => Finding::unknown(TOPIC, "keygate needs Redis 6.0 or later, or Valkey"),
        Some((name, number))
            if number.split('.').next().and_then(|major| major.parse().ok()) < Some(6) =>
        {
            Finding::fatal(
                TOPIC,
                format!("{name} {number}"),
                "Upgrade to Redis 6.0 or later, or Valkey",
            )
        }
        Some((name, number)) => Finding::fine(TOPIC, format!("{name} {number}")),
    }
}

fn identity(is_hidden: bool) -> Finding {
    match is_hidden {
        false => Finding::fine("identity", "keygate can tell when Redis restarts or fails over"),
        true => Finding::warning(
            "identity",
            "Redis hides its replication id, so each reconnect empties the cache and delays revokes by up to a lease",
            "Allow INFO if you can; docs/redis.md says what is left of the promise",
        ),
    }
}

fn eviction(info: &str) -> Finding {
    const TOPIC: &str = "eviction";
    let loss = match field(info, "maxmemory_policy") {
        None => return Finding::unknown(TOPIC, "Check with your provider that eviction is off"),
        Some(policy) if policy.starts_with("allkeys-") => format!("{policy}: keys can be lost"),
        Some(policy) if policy.starts_with("volatile-") => {
            format!("{policy}: spent rate limits reopen, and usage disappears,")
        }
        Some(_) => return Finding::fine(TOPIC, "Nothing is evicted"),
    };
    let text = format!("Redis has the eviction policy {loss} when it fills up");
    Finding::warning(TOPIC, text, "Set `maxmemory-policy noeviction`")
}

fn memory(info: &str) -> Finding {
    const TOPIC: &str = "memory";
    let bytes = |name| field(info, name).and_then(|bytes| bytes.parse().ok()).map(ByteSize);
    match (bytes("used_memory"), bytes("maxmemory")) {
        (None, _) => Finding::unknown(TOPIC, "Watch it in your provider's console"),
        (Some(used), None | Some(ByteSize(0))) => {
            Finding::fine(TOPIC, format!("{used} used, with no limit that it tells"))
        }
        (Some(used), Some(most)) if used.0 > most.0 / 10 * 9 => Finding::warning(
            TOPIC,
            format!("{used} of {most} used; once it is full, keys can only be used and revoked"),
            "Raise maxmemory, set audit.retention, or purge keys and tenants",
        ),
        (Some(used), Some(most)) => Finding::fine(TOPIC, format!("{used} of {most} used")),
    }
}

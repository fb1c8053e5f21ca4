//! Reading what Redis says: its values, its errors and `INFO`.

use redis::{FromRedisValue, RedisError, Value};

use crate::store::{StoreError, StoreResult};

/// The server lacks the command, or forbids it.
pub(super) fn is_refusal(error: &RedisError) -> bool {
    matches!(code(error).as_deref(), Some("ERR" | "NOPERM"))
}

/// The server's error code, also when the Cluster client has wrapped it as a pipeline's, or Redis 6
/// as a script's.
pub(super) fn code(error: &RedisError) -> Option<String> {
    let of_pipeline = || Some(error.clone().into_server_errors()?.first()?.1.code().to_owned());
    let code = error.code().map(str::to_owned).or_else(of_pipeline)?;
    let of_script = ["READONLY", "OOM", "NOREPLICAS", "MISCONF"]
        .into_iter()
        .find(|inner| code == "ERR" && error.to_string().contains(&format!(" -{inner} ")));
    Some(of_script.map_or(code, str::to_owned))
}

/// One field of what `INFO` gives.
pub(super) fn field<'a>(info: &'a str, name: &str) -> Option<&'a str> {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

pub(super) fn identity(info: &str) -> Option<String> {
    let is_real = |id: &&str| id.bytes().any(|digit| digit != b'0');
    field(info, "master_replid").filter(is_real).map(str::to_owned)
}

pub(super) fn read<T: FromRedisValue>(value: Value) -> StoreResult<T> {
    T::from_redis_value(value).map_err(|_| StoreError::failed("Redis gave an unexpected answer"))
}

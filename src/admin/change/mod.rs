//! Making a change.

pub mod erase;
pub mod idempotency;
pub mod quota;
mod reindex;
pub mod reply;
mod retention;
mod sweep;
pub mod transaction;

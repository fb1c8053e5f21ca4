//! Metrics, logs and traces.

mod access;
mod access_line;
mod logs;
mod metrics;
mod redact;
mod request_id;
mod throttle;
pub mod traces;

pub use access::{AccessLog, AccessSheet};
pub use access_line::{Access, since_1970, trace_id};
pub use logs::{LogFormat, init_logs};
pub use metrics::{Metrics, outcome};
pub use redact::{shorten, without_secret};
pub use request_id::{REQUEST_ID, foreign_request_id, request_id};
pub use throttle::Throttle;

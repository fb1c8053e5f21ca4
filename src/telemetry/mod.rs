//! Metrics and logs.

mod access;
mod logs;
mod metrics;
mod request_id;
mod throttle;

pub use access::{Access, AccessLog, trace_id};
pub use logs::{LogFormat, init_logs};
pub use metrics::{Metrics, outcome};
pub use request_id::{REQUEST_ID, foreign_request_id, request_id};
pub use throttle::Throttle;

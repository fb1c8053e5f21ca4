//! The main job: requests authenticated, scoped, stamped and forwarded, and the keys behind them.

mod audit;
mod authentication;
mod bodies;
mod configuration;
mod durability;
mod errors;
mod forwarding;
mod guards;
mod idempotency;
mod keys;
mod last_used;
mod listing;
mod operator;
mod recipes;
mod routing;
mod scopes;
pub mod shell;
pub mod site;
mod startup;
mod telemetry;
mod tenancy;
pub mod wire;

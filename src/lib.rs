//! keygate, an API key gateway. This crate is a program: its promises are its commands, routes,
//! settings and metrics, and [`main`] is all the library there is.

mod admin;
mod app;
mod assertion;
mod budgets;
mod cache;
mod cli;
mod config;
mod control;
mod error;
mod error_page;
#[cfg(any(test, feature = "internals"))]
#[doc(hidden)]
pub mod internals;
mod keys;
mod limits;
mod ops;
mod policy;
mod proxy;
mod reload;
mod server;
mod shares;
mod store;
mod telemetry;
mod text;
mod usage;
mod webhooks;

pub use cli::main;

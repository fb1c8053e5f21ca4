//! Black-box tests: the real binary, real sockets and a real Redis.

mod any_service;
mod basics;
mod cli;
mod edge;
mod fleet;
mod harness;
mod lifecycle;
mod metering;
mod neighbours;

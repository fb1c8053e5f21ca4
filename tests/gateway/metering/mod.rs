//! Rate limits, usage and webhooks.

mod fleet_limits;
mod limits;
mod months;
mod outages;
mod totals;
mod traffic;
mod usage;
mod webhook_turns;
mod webhooks;

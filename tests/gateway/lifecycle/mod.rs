//! The whole life of a key: expiry, rotation, restrictions, roles, second factor and import.

mod access_rules;
mod audit_changes;
mod dormant;
mod expiry;
mod import;
mod jwt;
mod model;
mod narrowing;
mod resources;
mod restrictions;
mod roles;
mod rotation;
mod sealing;
mod search;
mod second_factor;
pub mod support;
mod suspension;
mod update;
mod validate;

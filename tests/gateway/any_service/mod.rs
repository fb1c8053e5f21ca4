//! In front of a service that is not Fibric's.

mod balancers;
mod field_cases;
mod key_sources;
mod protect_all;
mod routes;
mod settings;
mod upstreams;

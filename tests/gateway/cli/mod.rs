//! The command line, run as people and scripts run it.

mod connection;
mod draft;
mod explain;
mod exports;
mod import;
mod import_rows;
mod import_tenants;
mod keys;
mod moving;
mod operating;
mod roles;
mod run;
mod spreadsheets;
mod tenants;

//! Tables, grants, caches and sealing: everything that touches PostgreSQL, and so all the unsafe code.

#![allow(unsafe_code)]

pub mod app;
mod cache;
mod commit;
pub mod config;
pub mod edit;
mod epoch;
pub mod error;
mod event;
mod gaps;
pub mod grant;
pub mod health;
pub mod import;
pub mod key;
mod master_key;
pub mod own_key;
pub mod pg;
pub mod publish;
pub mod revocation;
pub mod rotation;
pub mod schedule;
mod schema;
pub mod seal;
pub mod setup;
pub mod signing;
pub mod tenant;
pub mod trust;
pub mod verification;

/// Once per process, when the library is loaded.
#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    pg::report::pass_errors_on_plainly();
    config::define();
    epoch::listen();
    commit::listen();
}

//! A file for each table, the caches, and sealing.

#![allow(unsafe_code)]

pub mod app;
pub mod cache;
pub mod config;
pub mod epoch;
pub mod event;
pub mod gaps;
pub mod grant;
pub mod key;
pub mod master_key;
pub mod schema;
pub mod seal;
pub mod tenant;

/// Once per process, when the library is loaded.
#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    crate::pg::report::pass_errors_on_plainly();
    config::define();
    epoch::listen();
    crate::authority::commit::listen();
}

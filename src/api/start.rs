//! What the library sets up when a process loads it.

use crate::pg::export::on_load;
use crate::pg::report;
use crate::pg::{guarded_scans, invalidation};
use crate::store::config;

on_load!(start);

fn start() {
    report::pass_errors_on_plainly();
    report::hide_statements_of_workers_errors();
    guarded_scans::install();
    config::define();
    invalidation::listen();
}

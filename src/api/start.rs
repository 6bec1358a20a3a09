//! What the library sets up when a process loads it.

use crate::pg::export::on_load;
use crate::pg::invalidation;
use crate::pg::report;
use crate::store::config;

on_load!(start);

fn start() {
    report::pass_errors_on_plainly();
    report::hide_statements_of_workers_errors();
    config::define();
    invalidation::listen();
}

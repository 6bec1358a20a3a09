//! The SQL functions. Each converts, calls and returns; `sql/functions.sql` declares them.

mod api_keys;
mod apps;
mod bearer;
mod foreign;
mod identity;
mod inspection;
mod keys;
mod revocation;
mod sessions;
mod start;
mod tables;
mod tokens;
mod views;

pgrx::pg_module_magic!();

// Gives `cargo pgrx package` the install script, which `build.rs` joins from the files in `sql/install.list`.
include!(concat!(env!("OUT_DIR"), "/install_script.rs"));

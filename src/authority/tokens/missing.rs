//! `pg_jwt_keys.on_missing_token`, which tells a developer that an accessor was called with no token set.

use std::cell::Cell;

use crate::jose::Timestamp;
use crate::pg::backend;
use crate::pg::error::{Error, Result, quoted};
use crate::pg::report::Report;
use crate::pg::severity::Severity;
use crate::store::app::App;
use crate::store::config;

const HINT: &str = "Call authenticate after BEGIN, on the same connection. With autocommit, a token ends with the \
    statement that set it.";

thread_local! {
    /// The start of the last statement that was warned.
    static WARNED: Cell<Timestamp> = const { Cell::new(Timestamp::MIN) };
}

/// Warns or fails, as the setting says, if the transaction has no token at all.
pub fn report_if_no_token(app: &App) -> Result<()> {
    let severity = config::on_missing_token();
    if severity == Severity::Ignore || !config::token().is_empty() {
        return Ok(());
    }
    let app = quoted(&app.name);
    if severity == Severity::Error {
        let detail = format!("A claim of app {app} was read, and this transaction has no token.");
        return Err(Error::no_token("token rejected: missing").detail(detail).hint(HINT));
    }
    // The planner calls accessors too, and with bound parameters it does so under a statement start of its own.
    let statement = backend::statement_start();
    if backend::is_executing_statement() && WARNED.replace(statement) != statement {
        Report::warning(format!("no token is set, so the claims of app {app} are empty")).hint(HINT).warn();
    }
    Ok(())
}

//! Explaining why the current transaction sees no rows, or too many.

use super::access_token;
use super::row::Row;
use super::wording::{quote, quote_all};
use crate::authority::tokens::verification::Purpose;
use crate::pg::error::Result;
use crate::pg::{backend, role, spi};
use crate::store::app::App;
use crate::store::config;

const IDENTITY: &str = "identity";
const ROW_SECURITY: &str = "row_security";

/// Says whether the transaction has a token, what the accessors make of it, and whether policies bind the role.
pub fn explain(app: &App) -> Result<Vec<Row>> {
    let token = config::token();
    let mut rows = vec![];
    if !token.is_empty() {
        rows.push(Row::passed(
            IDENTITY,
            "a token is set in this transaction, and policies get its claims if it passes every check",
        ));
        rows.extend(access_token::explain(app, &token, Purpose::Identity)?);
    } else if backend::is_in_transaction_block() {
        let detail = "no token is set, so policies get no claims: call authenticate in this transaction, on this \
            connection; if try_authenticate was called, it refused its token";
        rows.push(Row::failed(IDENTITY, detail));
    } else {
        let detail = "no token is set, so policies get no claims; this statement is a transaction of its own (autocommit), \
            and a token lasts only until its transaction ends: send BEGIN before authenticate";
        rows.push(Row::failed(IDENTITY, detail));
    }
    rows.push(row_security()?);
    Ok(rows)
}

fn row_security() -> Result<Row> {
    let user = role::current_user();
    let name = quote(&role::name(user));
    if role::bypasses_row_security(user) {
        let why = if role::is_superuser(user) { "is a superuser" } else { "has BYPASSRLS" };
        return Ok(Row::failed(
            ROW_SECURITY,
            format!("role {name} {why}, so it bypasses row security and sees every row"),
        ));
    }
    let unguarded = spi::query(c"SELECT * FROM jwt._unguarded_tables()", &[])?;
    let ways = [
        ("owner", "as the owner of", "use another role, or FORCE ROW LEVEL SECURITY"),
        ("disabled", "because it is not enabled on", "use ENABLE ROW LEVEL SECURITY"),
        ("view", "through the view", "give that security_invoker, or an owner whom policies bind"),
    ];
    let found = ways.into_iter().filter_map(|(why, how, remedy)| {
        let names = quote_all(unguarded.iter().filter(|row| row[1] == why).map(|row| row[0].as_str()), "and");
        (!names.is_empty()).then(|| format!("{how} {names}: {remedy}"))
    });
    Ok(match found.collect::<Vec<_>>().join("; and ") {
        ways if ways.is_empty() => Row::passed(
            ROW_SECURITY,
            format!("role {name} is bound by every table's policies, but not inside a SECURITY DEFINER function"),
        ),
        ways => Row::failed(ROW_SECURITY, format!("role {name} bypasses row security {ways}")),
    })
}

//! What the tests need to see inside the library. Only they declare these functions, which takes a superuser.

use pgrx::pg_sys::Oid;

use super::{api_keys, apps, bearer, foreign, identity, keys, revocation, sessions, tables, tokens, views};
use crate::jose::Reason;
use crate::lifecycle::session::Refusal;
use crate::pg::error::Result;
use crate::pg::export::export;
use crate::store::signatures::with_shared;

export!(reads signatures());
export!(reads shared_entries());
export!(reads reasons());

/// Every reason for which a token or a refresh can be refused.
fn reasons() -> Result<Vec<String>> {
    let of_tokens = Reason::ALL.iter().map(|reason| reason.name());
    Ok(of_tokens.chain(Refusal::ALL.iter().map(|refusal| refusal.name())).map(Into::into).collect())
}

fn shared_entries() -> Result<Option<i64>> {
    Ok(with_shared(|shared| shared.map(|table| table.count() as i64)))
}

/// The function, the names and the type OIDs of its arguments, those of its result, and whether that is a table.
type Row = (&'static str, Vec<String>, Vec<String>, Vec<String>, bool);

/// Lists every SQL function's Rust signature, to compare with the declarations in `sql/`.
fn signatures() -> Result<Vec<Row>> {
    let modules = [
        api_keys::signatures,
        apps::signatures,
        bearer::signatures,
        foreign::signatures,
        identity::signatures,
        keys::signatures,
        revocation::signatures,
        sessions::signatures,
        tables::signatures,
        tokens::signatures,
        views::signatures,
    ];
    let digits = |oid: &Oid| u32::from(*oid).to_string();
    let rows = modules.into_iter().flat_map(|module| module()).map(|function| {
        let (names, types) = function.arguments.iter().map(|(name, oid)| (name.to_string(), digits(oid))).unzip();
        (function.name, names, types, function.results.iter().map(digits).collect(), function.is_table)
    });
    Ok(rows.collect())
}

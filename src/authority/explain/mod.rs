//! `jwt.explain`, which says in sentences why a token or a transaction is refused. Nothing here writes or locks.

mod access_token;
mod api_key;
mod pasted;
mod refresh_token;
mod revocation;
mod row;
mod transaction;
mod wording;

pub use self::row::Row;
use crate::authority::tokens::verification::Purpose;
use crate::jose::compact;
use crate::lifecycle::api_key::has_prefix;
use crate::lifecycle::refresh_token::RefreshToken;
use crate::pg::error::Result;
use crate::store::app::App;

/// Explains an access token, a refresh token, an API key or what was pasted for one. With no text, it explains the
/// transaction.
pub fn explain(app: &App, text: Option<&[u8]>) -> Result<Vec<Row>> {
    let Some(text) = text else { return transaction::explain(app) };
    if let Some(key) = compact::trim(text).ok().filter(|text| has_prefix(text)) {
        return api_key::explain(app, key);
    }
    match RefreshToken::parse(text) {
        Some(token) => refresh_token::explain(app, &token),
        None => access_token::explain(app, text, Purpose::Presented),
    }
}

//! Login sessions.

use uuid::Uuid;

use crate::authority::sessions::login::{self, Tokens};
use crate::authority::sessions::{access_tokens, ending, erasure};
use crate::pg::arguments::RawText;
use crate::pg::error::Result;
use crate::pg::export::sql_functions;
use crate::pg::jsonb::Jsonb;
use crate::store::permitted::Permitted;

sql_functions! {
    writes_unflushed start_session(app, claims, device);
    writes_unflushed refresh(app, refresh_token);
    writes logout(app, refresh_token);
    writes update_session(app, session_id, claims);
    writes end_session(app, session_id);
    writes end_sessions(app, subject, keep);
    writes revoke_access_tokens(app, subject);
    writes erase_subject(app, subject);
}

fn start_session(app: &str, claims: Jsonb, device: Option<Jsonb>) -> Result<Vec<(Uuid, String, String, i32)>> {
    let Tokens { session_id, access, refresh, expires_in } = login::start(Permitted::check(app)?, claims, device)?;
    Ok(vec![(session_id, access, refresh, expires_in)])
}

/// `valid`, `reason`, and then the result columns of `start_session`.
type Refreshed = (bool, Option<&'static str>, Option<Uuid>, Option<String>, Option<String>, Option<i32>);

fn refresh(app: &str, token: RawText) -> Result<Vec<Refreshed>> {
    Ok(vec![match login::refresh(app, token.0)? {
        Ok(it) => (true, None, Some(it.session_id), Some(it.access), Some(it.refresh), Some(it.expires_in)),
        Err(refusal) => (false, Some(refusal.name()), None, None, None, None),
    }])
}

fn logout(app: &str, token: RawText) -> Result<bool> {
    ending::logout(app, token.0)
}

fn update_session(app: &str, id: Uuid, claims: Jsonb) -> Result<()> {
    login::update(Permitted::check(app)?, &id, claims)
}

fn end_session(app: &str, id: Uuid) -> Result<bool> {
    ending::end_session(Permitted::check(app)?, &id)
}

fn end_sessions(app: &str, subject: &str, keep: Option<Uuid>) -> Result<i64> {
    ending::end_sessions(Permitted::check(app)?, subject, keep)
}

fn revoke_access_tokens(app: &str, subject: &str) -> Result<i64> {
    access_tokens::revoke_access_tokens(Permitted::check(app)?, subject)
}

fn erase_subject(app: &str, subject: &str) -> Result<i64> {
    erasure::erase_subject(&Permitted::check(app)?, subject)
}

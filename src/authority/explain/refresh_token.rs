//! Explaining a refresh token, without using it.

use super::row::Row;
use super::wording::{ending, quote, when};
use crate::authority::sessions::inspection::{self, Found};
use crate::lifecycle::refresh_token::{Generation, RefreshToken};
use crate::lifecycle::session::{RefreshVerdict, Refusal};
use crate::pg::backend;
use crate::pg::error::Result;
use crate::store::app::App;
use crate::store::permitted::{Inspect, Permitted};
use crate::store::session::Session;
use crate::store::{client, session_secret};

const FORMAT: &str = "format";
const SESSION: &str = "session";
const REUSE: &str = "reuse";
const WHAT_IT_IS: &str = "this is a refresh token, which cannot serve as an access token";

/// Says what `refresh` would make of the token, short of calling the claims function. Without `inspect` it says only
/// what the text is, or a thief could try a stolen token unnoticed.
pub fn explain(app: &App, token: &RefreshToken) -> Result<Vec<Row>> {
    let Some(app) = Permitted::<Inspect>::if_held(&app.name)? else {
        return Ok(vec![Row::undecided(
            FORMAT,
            format!("{WHAT_IT_IS}; only a role with the inspect privilege is told more"),
        )]);
    };
    let not_checked = || Row::undecided(REUSE, "not checked, because the token has no live session");
    let (session, reuse) = match session_of(&app, token)? {
        Some(Found::Live(session)) => {
            let (subject, expiry) = (quote(&session.subject()?), when(session.timeline.expires_at, backend::now()));
            let detail = format!("its session is live, for subject {subject}, and runs out {expiry}");
            (Row::passed(SESSION, detail), reuse(&app, &session, token)?)
        }
        Some(Found::Ended(ended)) => (Row::refused(SESSION, &ending(&ended), ended.refusal.name()), not_checked()),
        None => (Row::refused(SESSION, &unknown(&app, token)?, Refusal::UnknownSession.name()), not_checked()),
    };
    Ok(vec![Row::passed(FORMAT, WHAT_IT_IS), session, reuse])
}

fn session_of(app: &Permitted<Inspect>, token: &RefreshToken) -> Result<Option<Found>> {
    Ok(inspection::find(app, &token.session())?.filter(|found| match found {
        Found::Live(session) => session.chain.owns(token),
        Found::Ended(ended) => token.has_shared_hash(&ended.shared_hash),
    }))
}

fn reuse(app: &App, session: &Session, token: &RefreshToken) -> Result<Row> {
    let (settings, now) = (client::settings_for(app, session.claims.get())?, backend::now());
    let (generation, last_refresh) = (session.chain.generation_of(token), when(session.timeline.refreshed_at, now));
    let used = match generation {
        Generation::Current => "the token is the session's newest, and has not been used".into(),
        Generation::Parent => format!("the token was used {last_refresh}"),
        Generation::Older => format!("the token has been replaced, and the session was last refreshed {last_refresh}"),
    };
    Ok(match session.timeline.verdict(&settings, generation, now, now) {
        RefreshVerdict::Advance => Row::passed(REUSE, used),
        RefreshVerdict::Repeat => Row::passed(REUSE, format!("{used}, and works again within refresh_reuse_window")),
        RefreshVerdict::Refuse(refusal) => {
            Row::refused(REUSE, &format!("{used}; using it now would end the session"), refusal.name())
        }
    })
}

fn unknown(app: &App, token: &RefreshToken) -> Result<String> {
    if session_secret::find(app.id)?.is_some_and(|secret| token.is_tagged_with(&secret)) {
        let why = "it ended before ended_session_retention, was erased, or was lost in a rollback, restore or failover";
        return Ok(format!("this app gave the token out, but has no record of its session: {why}"));
    }
    for other in App::all()? {
        if let Some(other) = Permitted::<Inspect>::if_held(&other.name)?
            && session_of(&other, token)?.is_some()
        {
            return Ok(format!("this app has no such session; the token belongs to app {}", quote(&other.name)));
        }
    }
    Ok("this app has no such session: the token may be another database's, or from before a reset".into())
}

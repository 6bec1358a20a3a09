//! What was revoked and when, for a token that is genuine.

use uuid::Uuid;

use super::wording::{at, ending, when};
use crate::authority::sessions::inspection::{self, Found};
use crate::authority::tokens::verification::{Purpose, SignedToken};
use crate::pg::backend;
use crate::pg::error::Result;
use crate::store::app::App;
use crate::store::permitted::{Inspect, Permitted};
use crate::store::revocation::{self, Revoked};
use crate::store::revoked_subject::{self, TokensOf};
use crate::store::revoked_token;

/// Words the outcome of the check for revocations. `None` leaves it to the refusal's own DETAIL, which is all that a
/// caller without `inspect` is told.
pub fn describe(app: &App, token: &SignedToken, purpose: Purpose, has_passed: bool) -> Result<Option<String>> {
    const NOT_REVOKED: &str = "the token has not been revoked";
    let Some(app) = Permitted::<Inspect>::if_held(&app.name)? else {
        return Ok(has_passed.then(|| NOT_REVOKED.into()));
    };
    let session = session_of(&app, token)?;
    if has_passed {
        return Ok(Some(match session {
            Some(Found::Live(live)) => {
                format!("{NOT_REVOKED}, and its session runs out {}", when(live.timeline.expires_at, backend::now()))
            }
            Some(Found::Ended(ended)) => format!("{NOT_REVOKED}, but {}", ending(&ended)),
            None => NOT_REVOKED.into(),
        }));
    }
    let identity = &token.identity;
    let subjects_revocation = |tokens: fn(Uuid) -> TokensOf| match identity.subject {
        Some(subject) => revoked_subject::first_since(app.id, tokens(subject), identity.issued_at),
        None => Ok(None),
    };
    Ok(match (revocation::find(app.id, identity, token.revoked_by(purpose))?, session) {
        (Some(Revoked::Token), _) => revoked_token::find(app.id, &identity.token)?.map(|how| {
            let what = if how.consumed { "used up by jwt.consume" } else { "revoked by jwt.revoke_token" };
            format!("the token was {what} {}", at(how.at))
        }),
        (Some(Revoked::Session), Some(Found::Ended(ended))) => Some(ending(&ended)),
        (Some(Revoked::Session), _) if !identity.lineage.tokens.is_empty() => {
            Some("the token was exchanged for one whose session has ended".into())
        }
        (Some(Revoked::Session), _) => Some("its session has ended, and is not on record".into()),
        (Some(Revoked::Subject), _) => subjects_revocation(TokensOf::Subject)?
            .map(|time| format!("jwt.revoke_subject revoked all the earlier tokens of its subject {}", at(time))),
        (Some(Revoked::AccessTokens), _) => subjects_revocation(TokensOf::Sessions)?.map(|time| {
            format!(
                "jwt.revoke_access_tokens revoked it {}, as after a change of role; a refresh gives a new one",
                at(time)
            )
        }),
        (Some(Revoked::EarlierToken | Revoked::ApiKey) | None, _) => None,
    })
}

fn session_of(app: &Permitted<Inspect>, token: &SignedToken) -> Result<Option<Found>> {
    token.session_id()?.map_or(Ok(None), |id| inspection::find(app, &id))
}

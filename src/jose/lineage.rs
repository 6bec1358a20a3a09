//! What an exchanged token says of the tokens that it was made from, so that it is revoked with them.
//!
//! It is the private header parameter `exchanged_from`: an object with `tokens`, and with `session` or `api_key` if the
//! first token had one. All its values are revocation ids.

use uuid::Uuid;

use super::json::{Json, Object};

/// The name of the header parameter.
pub const EXCHANGED_FROM: &str = "exchanged_from";

/// The long-lived credential that a token was minted for. Each variant holds its revocation id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Credential {
    Session(Uuid),
    ApiKey(Uuid),
}

/// What a token is revoked with, besides its own id and its subject.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Lineage {
    /// The revocation ids of the tokens that were exchanged for it, oldest first. Mostly there are none.
    pub tokens: Vec<Uuid>,
    pub credential: Option<Credential>,
}

impl Lineage {
    /// Reads the header parameter. Returns `None` for any other shape, which is a caller's own use of the name.
    pub(super) fn read(parameter: &Json) -> Option<Self> {
        let id = |value: &Json| Uuid::try_parse(value.as_str()?).ok();
        let Json::Object(members) = parameter else { return None };
        let Json::Array(tokens) = members.get("tokens")? else { return None };
        let credential = match (members.get("session"), members.get("api_key")) {
            (Some(session), _) => Some(Credential::Session(id(session)?)),
            (None, Some(api_key)) => Some(Credential::ApiKey(id(api_key)?)),
            (None, None) => None,
        };
        Some(Self { tokens: tokens.iter().map(id).collect::<Option<_>>()?, credential })
    }

    /// Returns the header parameter for a token that is exchanged for `token`, whose lineage this is.
    pub(super) fn parameter_after(&self, token: Uuid) -> Json<'static> {
        let id = |id: &Uuid| Json::string(id.to_string());
        let mut members = Object::default();
        members.set("tokens", Json::Array(self.tokens.iter().chain([&token]).map(id).collect()));
        match &self.credential {
            Some(Credential::Session(session)) => members.set("session", id(session)),
            Some(Credential::ApiKey(api_key)) => members.set("api_key", id(api_key)),
            None => {}
        }
        Json::Object(members)
    }
}

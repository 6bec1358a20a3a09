//! Revoking single tokens.
//!
//! Entries are only ever inserted, or pruned under the app's lock, so revoking waits for no rotation.

use super::verification::{self, Verified, VerifyOptions, token_revoked};
use crate::jose::compact::{self, Unverified};
use crate::jose::identity::token_revocation_id;
use crate::jose::{Reason, Timestamp};
use crate::lifecycle::api_key;
use crate::pg::backend;
use crate::pg::error::{Error, Result};
use crate::store::permitted::{Permitted, Revoke};
use crate::store::revoked_token;

/// Revokes a token until it expires. It need not be valid now, but its signature and issuer must be the app's.
pub fn revoke_token(app: &Permitted<Revoke>, token: &[u8]) -> Result<()> {
    begin(app)?;
    let token = verification::signed_by(app, token)?;
    revoked_token::revoke(app.id, &token.identity.token, token.validity.expires_at())
}

/// Revokes the token with this `jti` until `expires_at`. Fails if `jti` is a whole token.
pub fn revoke_jti(app: &Permitted<Revoke>, jti: &str, expires_at: Timestamp) -> Result<()> {
    begin(app)?;
    if jti.contains(api_key::PREFIX) {
        return Err(Error::bad_argument("argument jti is an API key, not a token id").hint("Use jwt.revoke_api_key()."));
    }
    let token = compact::trim(jti.as_bytes()).and_then(Unverified::decode);
    if token.and_then(|token| token.header()).is_ok() {
        return Err(Error::bad_argument("argument jti is a whole token, not a token id")
            .hint("To revoke a token by itself, leave out expires_at."));
    }
    revoked_token::revoke(app.id, &token_revocation_id(jti), expires_at)
}

/// Verifies a token and revokes it, for single use. Of concurrent callers one gets the claims, and the others wait to
/// see whether it commits.
pub fn consume(app: &Permitted<Revoke>, token: &[u8], options: &VerifyOptions) -> Result<Verified> {
    begin(app)?;
    let token = verification::verify(app, token, options)?;
    if !token.identity.lineage.tokens.is_empty() {
        return Err(Reason::WrongType
            .because("An exchanged token cannot be consumed, because anyone can get another.")
            .into());
    }
    if revoked_token::consume(app.id, &token.identity.token, token.validity.expires_at())? {
        Ok(token)
    } else {
        Err(token_revoked())
    }
}

/// Prepares for a revocation: fails unless the transaction can write, and makes it keep its identity even if it revokes
/// its own token.
fn begin(app: &Permitted<Revoke>) -> Result<()> {
    backend::require_writable()?;
    verification::keep_identity(app);
    Ok(())
}

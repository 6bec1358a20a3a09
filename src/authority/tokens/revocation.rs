//! Revoking single tokens.
//!
//! Entries are only ever inserted, or pruned under the app's lock, so revoking waits for no rotation.

use super::verification::{self, Verified, VerifyOptions, token_revoked};
use crate::jose::Timestamp;
use crate::jose::compact::{self, Unverified};
use crate::jose::identity::token_revocation_id;
use crate::pg::backend;
use crate::pg::error::{Error, Result};
use crate::store::permitted::{Permitted, Revoke};
use crate::store::revocation::REVOKED_TOKENS;

pub fn revoke_token(app: &Permitted<Revoke>, token: &[u8]) -> Result<()> {
    begin(app)?;
    let token = verification::signed_by(app, token)?;
    REVOKED_TOKENS.extend(app.id, &token.identity.token, token.validity.expires_at())
}

pub fn revoke_jti(app: &Permitted<Revoke>, jti: &str, expires_at: Timestamp) -> Result<()> {
    begin(app)?;
    let token = compact::trim(jti.as_bytes()).and_then(Unverified::decode);
    if token.and_then(|token| token.header()).is_ok() {
        return Err(Error::bad_argument("argument jti is a whole token, not a token id")
            .hint("To revoke a token by itself, leave out expires_at."));
    }
    REVOKED_TOKENS.extend(app.id, &token_revocation_id(jti), expires_at)
}

/// Verifies a token and revokes it. Of concurrent callers one gets it, and the others wait to see whether it commits.
pub fn consume(app: &Permitted<Revoke>, token: &[u8], demands: &VerifyOptions) -> Result<Verified> {
    begin(app)?;
    let token = verification::verify(app, token, demands)?;
    if REVOKED_TOKENS.add_first(app.id, &token.identity.token, token.validity.expires_at())? {
        Ok(token)
    } else {
        Err(token_revoked())
    }
}

/// What every revocation does first.
pub(in crate::authority) fn begin(app: &Permitted<Revoke>) -> Result<()> {
    backend::require_writable()?;
    verification::keep_identity(app);
    Ok(())
}

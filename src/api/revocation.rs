//! Revoking tokens.

use crate::authority::sessions::ending;
use crate::authority::tokens::revocation;
use crate::authority::tokens::verification::{Verified, VerifyOptions};
use crate::jose::Timestamp;
use crate::pg::arguments::RawText;
use crate::pg::error::Result;
use crate::pg::export::sql_functions;
use crate::pg::jsonb::JsonbBuffer;
use crate::store::permitted::Permitted;

sql_functions! {
    writes revoke_token(app, token);
    writes revoke_jti(app, jti, expires_at);
    writes revoke_subject(app, subject);
    writes consume(app, token, options);
}

fn revoke_token(app: &str, token: RawText) -> Result<()> {
    revocation::revoke_token(&Permitted::check(app)?, token.0)
}

fn revoke_jti(app: &str, jti: &str, expires_at: Timestamp) -> Result<()> {
    revocation::revoke_jti(&Permitted::check(app)?, jti, expires_at)
}

fn revoke_subject(app: &str, subject: &str) -> Result<()> {
    ending::revoke_subject(Permitted::check(app)?, subject)
}

fn consume(app: &str, token: RawText, options: VerifyOptions) -> Result<JsonbBuffer> {
    revocation::consume(&Permitted::check(app)?, token.0, &options).map(Verified::into_claims)
}

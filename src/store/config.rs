//! The extension's GUCs.

use std::ffi::{CStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use uuid::Uuid;

use super::cache::KEYS;
use crate::pg::epoch::ANYTHING;
use crate::pg::error::{Error, Result};
use crate::pg::setting::{self, Listener, Scope, Setting};
use crate::pg::severity::{Severity, SeveritySetting};
use crate::pg::shared_memory;

const TOKEN_NAME: &CStr = c"pg_jwt_keys.token";
const ON_MISSING_TOKEN_NAME: &CStr = c"pg_jwt_keys.on_missing_token";
/// The GUC names and values for code that is meant to run with no identity.
pub const NO_IDENTITY: [(&CStr, &CStr); 2] = [(TOKEN_NAME, c""), (ON_MISSING_TOKEN_NAME, c"ignore")];

static TOKEN: Setting = Setting::new(TOKEN_NAME);
/// A GUC, so that it follows savepoints and reaches parallel workers. Whoever sets it by hand only hides their own
/// uncommitted revocations from themselves.
static KEPT_IDENTITY: Setting = Setting::new(c"pg_jwt_keys.kept_identity");
static ON_MISSING_TOKEN: SeveritySetting = SeveritySetting::new(ON_MISSING_TOKEN_NAME);
static MASTER_KEY_FILE: Setting = Setting::new(c"pg_jwt_keys.master_key_file");

/// Defines the extension's GUCs, and reserves the prefix `pg_jwt_keys`. Call it once, when the library is loaded.
pub fn define() {
    TOKEN.define::<NewIdentity>(c"The signed token whose claims the accessors give.", Scope::Connection);
    KEPT_IDENTITY
        .define::<NewIdentity>(c"Internal: the token that outlives this transaction's revocations.", Scope::Connection);
    ON_MISSING_TOKEN.define(c"What an accessor does when no token is set.");
    MASTER_KEY_FILE.define::<Reload>(c"The file with the master keys that seal private keys.", Scope::Server);
    shared_memory::define_size(
        c"pg_jwt_keys.signature_cache_size",
        c"The shared memory in which connections remember signatures that held.",
    );
    setting::reserve_prefix(c"pg_jwt_keys");
}

struct NewIdentity;

impl Listener for NewIdentity {
    fn assigned() {
        ANYTHING.advance();
    }
}

/// The assign hook of `master_key_file`. It runs at every reload, so a reload makes each backend unseal its keys anew.
struct Reload;

impl Listener for Reload {
    fn assigned() {
        KEYS.advance();
    }
}

/// Returns the value of `pg_jwt_keys.token`, which is empty if the transaction has no token.
pub fn token() -> Vec<u8> {
    TOKEN.get().unwrap_or_default()
}

/// Sets `pg_jwt_keys.token` until the transaction ends. An empty token clears the identity.
pub fn set_token(token: &[u8]) {
    TOKEN.set_local(token);
}

/// Returns the value of `pg_jwt_keys.on_missing_token`.
pub fn on_missing_token() -> Severity {
    ON_MISSING_TOKEN.get()
}

/// Makes the claim accessors ignore this transaction's own revocations for the token with this id, until the
/// transaction ends.
pub fn keep_identity(token: &Uuid) {
    if !keeps_identity(token) {
        KEPT_IDENTITY.set_local(token.to_string().as_bytes());
    }
}

/// Whether [`keep_identity`] is in effect for the token with this id.
pub fn keeps_identity(token: &Uuid) -> bool {
    KEPT_IDENTITY.get().is_some_and(|kept| Uuid::try_parse_ascii(&kept).as_ref() == Ok(token))
}

/// Returns the path in `pg_jwt_keys.master_key_file`, or `None` if it is unset or empty. Fails if a connection option
/// has displaced the server's value.
pub fn master_key_file() -> Result<Option<PathBuf>> {
    match MASTER_KEY_FILE.get() {
        // Keys would be stored unsealed.
        None if MASTER_KEY_FILE.was_displaced() => {
            Err(Error::wrong_state("this session tried to set pg_jwt_keys.master_key_file")
                .hint("Set it in the server's configuration only, and connect again."))
        }
        path => Ok(path.filter(|path| !path.is_empty()).map(|path| OsString::from_vec(path).into())),
    }
}

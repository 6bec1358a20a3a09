//! The version of the extension's tables and functions, which during an upgrade is not the library's.

use crate::pg::error::{Error, Result, quoted};
use crate::pg::extension;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    V0_1,
    V0_2,
}

/// An update alters `jwt._app`, so the answer holds for as long as what was read from that table does.
pub fn version() -> Result<Version> {
    match extension::version(c"pg_jwt_keys").as_deref() {
        Some("0.1.0") => Ok(Version::V0_1),
        Some("0.2.0") => Ok(Version::V0_2),
        Some(other) => Err(Error::wrong_state("extension pg_jwt_keys is newer than the library in this connection")
            .detail(format!(
                "The extension has version {}, and the library {}.",
                quoted(other),
                env!("CARGO_PKG_VERSION")
            ))
            .hint("Reconnect. If the library is in shared_preload_libraries, restart the server.")),
        None => Err(Error::wrong_state("extension pg_jwt_keys is not in this database")),
    }
}

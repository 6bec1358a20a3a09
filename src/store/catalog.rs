//! The version of the extension's tables and functions, which during an upgrade is not the library's.

use std::ffi::CStr;

use super::cache::Cache;
use super::schema::{APP, NEW_TABLES, OLD_TABLES};
use crate::pg::error::{Error, Result, quoted};
use crate::pg::table::Table;
use crate::pg::{extension, invalidation};

const EXTENSION: &CStr = c"pg_jwt_keys";
const UPDATE_HINT: &str = "As a superuser, run: ALTER EXTENSION pg_jwt_keys UPDATE;";

thread_local! {
    static VERSION: Cache<(), Catalog> = Cache::new(1);
}

/// The catalog versions that this library supports: its own, and that of the release before.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Catalog {
    V0_3,
    V0_4,
}

/// What a catalog can do. When a release is dropped, delete what every catalog can, and the compiler names its uses.
impl Catalog {
    /// Returns every table of the extension.
    pub fn tables(self) -> impl Iterator<Item = &'static Table> {
        OLD_TABLES.into_iter().chain(NEW_TABLES.into_iter().filter(move |_| self >= Self::V0_4))
    }

    /// Fails with `55000` on the older catalog, which must hold nothing that the older library does not know. `what` is
    /// the subject of the message.
    pub fn require_newest(self, what: &str) -> Result<()> {
        if self >= Self::V0_4 {
            return Ok(());
        }
        Err(Error::wrong_state(format!("{what} needs version 0.4.0 of extension pg_jwt_keys")).hint(UPDATE_HINT))
    }

    /// Whether there is a `jwt._ended_session`, and `jwt._session`, `jwt._session_change` and `jwt._revoked_token`
    /// have the columns that say how a session or a token ended.
    pub fn has_endings(self) -> bool {
        self >= Self::V0_4
    }

    /// Whether there is a `jwt._api_key`.
    pub fn has_api_keys(self) -> bool {
        self >= Self::V0_4
    }

    /// Whether there is a `jwt._session_secret`.
    pub fn has_session_secrets(self) -> bool {
        self >= Self::V0_4
    }

    /// Whether `jwt._rotation` has `committed_at`.
    pub fn has_commit_times(self) -> bool {
        self >= Self::V0_4
    }

    /// Whether `jwt._rotation` has `earlier_run` and `left_postdated`, `jwt._revoked_subject` has `redated_to`, and
    /// `jwt._app` has `postdated_until` and `caches_dated_at`.
    pub fn has_clock_repairs(self) -> bool {
        self >= Self::V0_4
    }

    /// Whether there is a `jwt._installation_faults`. Before, `jwt._surroundings` gave its rows for each app.
    pub fn has_installation_faults(self) -> bool {
        self >= Self::V0_4
    }

    /// Whether `jwt._event` has `subject`.
    pub fn has_event_subjects(self) -> bool {
        self >= Self::V0_4
    }

    /// Whether `jwt._session_change` has `earlier_window`.
    pub fn has_earlier_windows(self) -> bool {
        self >= Self::V0_4
    }
}

/// Returns the catalog version as last committed, or fails if this library does not support it. An extension update
/// locks every table, so a lock on any of them keeps the answer true.
pub fn current() -> Result<Catalog> {
    invalidation::accept_messages();
    VERSION.with(|version| {
        version.get_or_load(&(), || {
            // Every update alters this table, which empties the caches.
            APP.watch();
            Ok((read_version()?, 1))
        })
    })
}

/// Whether this backend is running the extension's install or update script. The script's DDL fires event triggers,
/// which see the new version in `pg_extension` while the tables are only partly updated.
pub fn is_being_updated() -> bool {
    extension::is_running_script(EXTENSION)
}

fn read_version() -> Result<Catalog> {
    if is_being_updated() {
        return Err(Error::wrong_state("extension pg_jwt_keys is in the middle of its update"));
    }
    let Some(installed) = extension::version(EXTENSION) else {
        return Err(Error::wrong_state("extension pg_jwt_keys is not in this database"));
    };
    let both =
        || format!("The extension has version {}, and the library {}.", quoted(&installed), env!("CARGO_PKG_VERSION"));
    match installed.as_str() {
        "0.4.0" => Ok(Catalog::V0_4),
        "0.3.0" => Ok(Catalog::V0_3),
        "0.1.0" | "0.2.0" => {
            Err(Error::wrong_state("extension pg_jwt_keys is too old for the library in this connection")
                .detail(both())
                .hint(UPDATE_HINT))
        }
        _ => Err(Error::wrong_state("extension pg_jwt_keys is newer than the library in this connection")
            .detail(both())
            .hint("Reconnect. If the library is in shared_preload_libraries, restart the server.")),
    }
}

//! A grant's row, which is one privilege of one role on an app, and what grants allow.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::cache::Cache;
use super::schema::{GRANT, GRANT_BY_APP};
use crate::jose::named::named_enum;
use crate::pg::error::{Error, Result, quoted};
use crate::pg::table::{Condition, RowId};
use crate::pg::{invalidation, role};

thread_local! {
    /// The grants on each app, by its id. Weighed in grants.
    static GRANTS: Cache<i64, Rc<[Grant]>> = Cache::new(16 * 1024);
}

named_enum! {
    /// What a role may do with an app. The names are those that `jwt.grant` takes and `jwt._grant` stores.
    Privilege {
        Sign = "sign",
        Revoke = "revoke",
        Rotate = "rotate",
        /// Shows the app's sessions, and changes nothing. `sign` and `revoke` include it.
        Inspect = "inspect",
        /// Only shows the app in the views, as every other privilege does too.
        Monitor = "monitor",
        Admin = "admin",
    }
}

impl Privilege {
    fn covers(self, needed: Self) -> bool {
        match needed {
            Self::Monitor => true,
            Self::Inspect => matches!(self, Self::Inspect | Self::Sign | Self::Revoke | Self::Admin),
            _ => self == needed || self == Self::Admin,
        }
    }

    /// Parses a privilege's name, ignoring ASCII case.
    pub fn from_name(name: &str) -> Result<Self> {
        Self::ALL.iter().copied().find(|privilege| privilege.name().eq_ignore_ascii_case(name)).ok_or_else(|| {
            Error::bad_argument(format!("unknown privilege {}", quoted(name)))
                .hint("The privileges are sign, revoke, rotate, inspect, monitor and admin.")
        })
    }
}

/// A row of `jwt._grant`: one privilege of one role on an app.
pub struct Grant {
    row: RowId,
    pub role: Oid,
    pub privilege: Privilege,
}

impl Grant {
    /// Inserts a grant of the privilege on the app. It does not check for a duplicate.
    pub fn insert(app_id: i64, role: Oid, privilege: Privilege) -> Result<()> {
        let id = rand::random::<i64>();
        GRANT.insert(&[("app_id", &app_id), ("id", &id), ("role", &role), ("privilege", &privilege.name())])
    }

    pub fn delete(&self) -> Result<()> {
        GRANT.delete(self.row)
    }
}

/// Reads all the grants on an app, bypassing the cache.
pub fn grants_of(app_id: i64) -> Result<Vec<Grant>> {
    GRANT_BY_APP.all(&[Condition::Int(app_id)], |row| {
        Ok(Grant {
            row: row.id(),
            role: row.get("role")?,
            privilege: Privilege::from_name(&row.get::<String>("privilege")?)?,
        })
    })
}

/// Whether the role has the privilege on the app: by a grant, by inheriting one, or as a superuser.
pub fn role_has(holder: Oid, app_id: i64, needed: Privilege) -> Result<bool> {
    if role::is_superuser(holder) {
        return Ok(true);
    }
    invalidation::accept_messages();
    let grants = GRANTS.with(|grants| {
        grants.get_or_load(&app_id, || {
            let all = grants_of(app_id)?;
            let weight = all.len() + 4;
            Ok((all.into(), weight))
        })
    })?;
    Ok(grants.iter().any(|grant| grant.privilege.covers(needed) && role::inherits(holder, grant.role)))
}

/// Whether `current_user` has the privilege on the app: by a grant, by inheriting one, or as a superuser.
pub fn caller_has(app_id: i64, needed: Privilege) -> Result<bool> {
    role_has(role::current_user(), app_id, needed)
}

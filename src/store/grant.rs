//! A grant's row, which is one privilege of one role on an app, and what grants allow.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::cache::Cache;
use super::schema::{GRANT, GRANT_BY_APP};
use crate::pg::error::{Error, Result, quoted};
use crate::pg::table::{Condition, RowId};
use crate::pg::{invalidation, role};

thread_local! {
    /// The grants on each app, by its id. Weighed in grants.
    static GRANTS: Cache<i64, Rc<[Grant]>> = Cache::new(16 * 1024);
}

/// What a role may do with an app.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Privilege {
    Sign,
    Revoke,
    Rotate,
    /// Only shows the app in the views, as every other privilege does too.
    Monitor,
    Admin,
}

impl Privilege {
    /// Returns the privilege's name, as `jwt.grant` takes it and `jwt._grant` stores it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sign => "sign",
            Self::Revoke => "revoke",
            Self::Rotate => "rotate",
            Self::Monitor => "monitor",
            Self::Admin => "admin",
        }
    }

    fn covers(self, needed: Self) -> bool {
        self == needed || self == Self::Admin || needed == Self::Monitor
    }

    /// Parses a privilege's name, ignoring ASCII case.
    pub fn from_name(name: &str) -> Result<Self> {
        let known = [Self::Sign, Self::Revoke, Self::Rotate, Self::Monitor, Self::Admin];
        known.into_iter().find(|privilege| privilege.name().eq_ignore_ascii_case(name)).ok_or_else(|| {
            Error::bad_argument(format!("unknown privilege {}", quoted(name)))
                .hint("The privileges are sign, revoke, rotate, monitor and admin.")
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

/// Whether `current_user` may see the app's sessions in the views, which takes the `sign` or `revoke` privilege.
pub fn sees_sessions(app_id: i64) -> Result<bool> {
    Ok(caller_has(app_id, Privilege::Sign)? || caller_has(app_id, Privilege::Revoke)?)
}

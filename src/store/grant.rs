//! Who may do what with an app.

use pgrx::pg_sys::Oid;

use super::app::App;
use super::schema::{GRANT, GRANT_BY_APP};
use crate::authority::edit::Edit;
use crate::pg::error::{Error, Result, literal, quoted};
use crate::pg::report::Report;
use crate::pg::role;
use crate::pg::table::{Condition, RowId};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Privilege {
    Sign,
    Revoke,
    Rotate,
    Admin,
}

impl Privilege {
    fn name(self) -> &'static str {
        match self {
            Self::Sign => "sign",
            Self::Revoke => "revoke",
            Self::Rotate => "rotate",
            Self::Admin => "admin",
        }
    }

    pub fn from_name(name: &str) -> Result<Self> {
        let known = [Self::Sign, Self::Revoke, Self::Rotate, Self::Admin];
        known.into_iter().find(|privilege| privilege.name().eq_ignore_ascii_case(name)).ok_or_else(|| {
            Error::bad_argument(format!("unknown privilege {}", quoted(name)))
                .hint("The privileges are sign, revoke, rotate and admin.")
        })
    }
}

pub struct Grant {
    row: RowId,
    role: Oid,
    privilege: Privilege,
}

fn grants_of(app_id: i64) -> Result<Vec<Grant>> {
    GRANT_BY_APP.all(&[Condition::Int(app_id)], |row| {
        let (_, _): (i64, i64) = (row.columns.take("app_id")?, row.columns.take("id")?);
        let role = row.columns.take("role")?;
        Ok(Grant { row: row.id, role, privilege: Privilege::from_name(row.columns.take("privilege")?)? })
    })
}

/// Whether `current_user` holds any privilege on the app, and so sees it in the views.
pub fn is_visible(app_id: i64) -> Result<bool> {
    Ok(role::is_superuser() || grants_of(app_id)?.iter().any(|grant| role::acts_as(grant.role)))
}

impl App {
    pub fn allows(&self, privilege: Privilege) -> Result<bool> {
        if role::is_superuser() {
            return Ok(true);
        }
        if self.grants.get().is_none() {
            _ = self.grants.set(grants_of(self.id)?);
        }
        let covers = |grant: &&Grant| grant.privilege == privilege || grant.privilege == Privilege::Admin;
        Ok(self.grants.get().into_iter().flatten().filter(covers).any(|grant| role::acts_as(grant.role)))
    }

    pub fn require(&self, privilege: Privilege) -> Result<()> {
        if self.allows(privilege)? {
            return Ok(());
        }
        let (user, privilege) = (role::name(role::current_user()), privilege.name());
        let identifier = format!("\"{}\"", user.replace('"', "\"\""));
        Err(Error::denied(format!("permission denied for app {}", quoted(&self.name)))
            .detail(format!("Role {} does not have the {privilege} privilege.", quoted(&user)))
            .hint(format!(
                "An admin of the app can run: SELECT jwt.grant({}, '{privilege}', {});",
                literal(&self.name),
                literal(&identifier)
            )))
    }
}

impl Edit {
    pub fn grant(&self, privilege: Privilege, to: Oid) -> Result<()> {
        if !role::exists(to) {
            return Err(Error::unknown(format!("role with OID {} does not exist", u32::from(to))));
        }
        if self.matching_grants(privilege, to)?.is_empty() {
            GRANT.insert(&[&self.app.id, &rand::random::<i64>(), &to, &privilege.name()])?;
            self.log(None, None, &format!("{} to {}", privilege.name(), role::name(to)))?;
        }
        Ok(())
    }

    pub fn revoke_grant(&self, privilege: Privilege, from: Oid) -> Result<()> {
        let grants = self.matching_grants(privilege, from)?;
        if grants.is_empty() {
            let (role, app) = (quoted(&role::name(from)), quoted(&self.app.name));
            Report::warning(format!("role {role} has no grant of {} on app {app}", privilege.name()))
                .hint("It may have the privilege through admin or another role: see jwt.grants.")
                .warn();
        }
        for grant in grants {
            GRANT.delete(grant.row)?;
            self.log(None, None, &format!("{} from {}", privilege.name(), role::name(from)))?;
        }
        Ok(())
    }

    /// So that a grant cannot wait for the OID of its dropped role to come round again.
    pub fn forget_dropped_roles(&self) -> Result<()> {
        let grants = grants_of(self.app.id)?;
        grants.iter().filter(|grant| !role::exists(grant.role)).try_for_each(|grant| GRANT.delete(grant.row))
    }

    fn matching_grants(&self, privilege: Privilege, role: Oid) -> Result<Vec<Grant>> {
        let grants = grants_of(self.app.id)?.into_iter();
        Ok(grants.filter(|grant| grant.role == role && grant.privilege == privilege).collect())
    }
}

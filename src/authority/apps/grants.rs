//! Giving privileges and taking them back.

use pgrx::pg_sys::Oid;

use crate::authority::keys::edit::Edit;
use crate::pg::error::{Error, Result, quoted};
use crate::pg::report::Report;
use crate::pg::role;
use crate::store::catalog;
use crate::store::grant::{Grant, Privilege, grants_of};
use crate::store::permitted::{Admin, Permitted};

/// Grants a privilege on the app to a role. It does nothing if the role already has that grant.
pub fn grant(app: &Permitted<Admin>, privilege: Privilege, to: Oid) -> Result<()> {
    let edit = &Edit::begin(app, "grant")?;
    if privilege == Privilege::Inspect {
        catalog::current()?.require_newest("the inspect privilege")?;
    }
    if !role::exists(to) {
        return Err(Error::unknown(format!("role with OID {} does not exist", u32::from(to))));
    }
    if matching_grants(edit, privilege, to)?.is_empty() {
        Grant::insert(edit.app.id, to, privilege)?;
        log_grant(edit, privilege, to)?;
    }
    Ok(())
}

/// Records a new grant in the audit trail.
pub(super) fn log_grant(edit: &Edit, privilege: Privilege, to: Oid) -> Result<()> {
    edit.log(None, None, &format!("{} to {}", privilege.name(), role::name(to)))
}

/// Revokes a role's own grant of a privilege on the app. Warns if there is no such grant.
pub fn revoke_grant(app: &Permitted<Admin>, privilege: Privilege, from: Oid) -> Result<()> {
    let edit = &Edit::begin(app, "revoke_grant")?;
    let grants = matching_grants(edit, privilege, from)?;
    if grants.is_empty() {
        let (role, app) = (quoted(&role::name(from)), quoted(&edit.app.name));
        Report::warning(format!("role {role} has no grant of {} on app {app}", privilege.name()))
            .hint("It may have the privilege through admin or another role: see jwt.grants.")
            .warn();
    }
    for grant in grants {
        grant.delete()?;
        edit.log(None, None, &format!("{} from {}", privilege.name(), role::name(from)))?;
    }
    Ok(())
}

/// Deletes the app's grants to dropped roles, so that none can pass to a new role that reuses the OID.
pub(super) fn forget_dropped_roles(edit: &Edit) -> Result<()> {
    let grants = grants_of(edit.app.id)?;
    grants.iter().filter(|grant| !role::exists(grant.role)).try_for_each(Grant::delete)
}

fn matching_grants(edit: &Edit, privilege: Privilege, role: Oid) -> Result<Vec<Grant>> {
    let grants = grants_of(edit.app.id)?.into_iter();
    Ok(grants.filter(|grant| grant.role == role && grant.privilege == privilege).collect())
}

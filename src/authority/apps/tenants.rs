//! Tenants: organisations with signing keys of their own.

use crate::authority::keys::edit::Edit;
use crate::authority::keys::stock::KeyStock;
use crate::authority::sessions::bulk;
use crate::authority::tokens::verification;
use crate::lifecycle::State;
use crate::lifecycle::plan::Goal;
use crate::lifecycle::session_change::{Effect, Membership, Tenant};
use crate::pg::error::{Error, Result, quoted};
use crate::pg::jsonb::JsonbBuffer;
use crate::pg::role;
use crate::store::key::KeyRow;
use crate::store::permitted::{Admin, Permitted};
use crate::store::session::Affiliation;
use crate::store::{api_key, tenant};

const MAX_NAME_BYTES: usize = 255;

/// Adds a tenant to the app, and generates its keys. Fails if the tenant exists, or the app has no `tenant_claim`.
pub fn add_tenant(app: &Permitted<Admin>, tenant: &str) -> Result<()> {
    let current_and_next = app.settings.algorithms.repeat(2);
    let edit = &Edit::begin_with(KeyStock::of(current_and_next, &app.settings)?, app, "add_tenant")?;
    let app = quoted(&edit.app.name);
    if !(1..=MAX_NAME_BYTES).contains(&tenant.len()) {
        return Err(Error::bad_argument("tenant must have 1 to 255 bytes"));
    }
    if edit.app.settings.tenant_claim.is_none() {
        return Err(Error::wrong_state(format!("app {app} has no tenant_claim")).hint("Set one with jwt.alter_app()."));
    }
    if tenant::exists(edit.app.id, tenant)? {
        return Err(Error::exists(format!("app {app} already has tenant {}", quoted(tenant))));
    }
    tenant::insert(edit.app.id, tenant)?;
    edit.update_keys(tenant, KeyRow::of_tenant(&edit.app, tenant)?, Goal::Conform)?;
    edit.log(Some(tenant), None, "")
}

/// Drops a tenant: ends its sessions and API keys, and deletes its keys except the revoked ones.
pub fn drop_tenant(app: &Permitted<Admin>, tenant: &str) -> Result<()> {
    let mut edit = Edit::begin(app, "drop_tenant")?;
    edit.app.require_tenant(tenant)?;
    let claim = edit.app.settings.tenant_claim.clone().unwrap_or_default();
    let dropped_by = Some(role::name(role::current_user()));
    let dropped = Tenant { name: tenant.into(), claim, dropped_by };
    verification::keep_identity(&edit.app);
    let names_it = |claims: &JsonbBuffer| Affiliation { claims: claims.get(), tenants: &[] }.belongs_to(&dropped);
    api_key::revoke_matching(edit.app.id, "drop_tenant", names_it)?;
    bulk::change(&mut edit, Effect::TenantDropped(dropped))?;
    edit.app.write(Some(edit.row))?;
    // Revoked keys stay on record, so that they can never be imported.
    let keys = KeyRow::of_tenant(&edit.app, tenant)?;
    keys.iter().filter(|key| key.life.state != State::Revoked).try_for_each(KeyRow::delete)?;
    tenant::delete(edit.app.id, tenant)?;
    edit.log(Some(tenant), None, "")
}

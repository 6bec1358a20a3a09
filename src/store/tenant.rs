//! Tenants: organisations with key lines of their own.

use super::app::App;
use super::key::{KeyRow, NO_TENANT};
use super::schema::{TENANT, TENANT_BY_NAME};
use crate::authority::edit::Edit;
use crate::lifecycle::State;
use crate::lifecycle::plan::Goal;
use crate::pg::backend;
use crate::pg::error::{Error, Result, quoted};
use crate::pg::table::Condition::{Int, Text};

const MAX_NAME_BYTES: usize = 255;

impl App {
    pub fn has_tenants(&self) -> Result<bool> {
        match self.has_tenants.get() {
            Some(&known) => Ok(known),
            None => TENANT_BY_NAME.has(&[Int(self.id)]).map(|found| *self.has_tenants.get_or_init(|| found)),
        }
    }

    pub fn has_tenant(&self, tenant: &str) -> Result<bool> {
        TENANT_BY_NAME.has(&[Int(self.id), Text(tenant)])
    }

    pub fn require_tenant(&self, tenant: &str) -> Result<()> {
        match self.has_tenant(tenant)? {
            true => Ok(()),
            false => Err(Error::unknown(format!("app {} has no tenant {}", quoted(&self.name), quoted(tenant)))),
        }
    }

    pub fn tenants(&self) -> Result<Vec<String>> {
        TENANT_BY_NAME.all(&[Int(self.id)], |row| row.columns.take::<i64>("app_id").and(row.columns.take("name")))
    }

    /// Everything that has key lines: the app itself, and then each tenant.
    pub fn scopes(&self) -> Result<impl Iterator<Item = String>> {
        Ok([NO_TENANT.into()].into_iter().chain(self.tenants()?))
    }
}

impl Edit {
    pub fn add_tenant(&self, tenant: &str) -> Result<()> {
        let app = quoted(&self.app.name);
        if !(1..=MAX_NAME_BYTES).contains(&tenant.len()) {
            return Err(Error::bad_argument("tenant must have 1 to 255 bytes"));
        }
        if self.app.settings.tenant_claim.is_none() {
            return Err(
                Error::wrong_state(format!("app {app} has no tenant_claim")).hint("Set one with jwt.alter_app().")
            );
        }
        if self.app.has_tenant(tenant)? {
            return Err(Error::exists(format!("app {app} already has tenant {}", quoted(tenant))));
        }
        TENANT.insert(&[&self.app.id, &tenant, &backend::now()])?;
        self.pursue(tenant, Goal::Conform)?;
        self.log(Some(tenant), None, "")
    }

    pub fn drop_tenant(&self, tenant: &str) -> Result<()> {
        self.app.require_tenant(tenant)?;
        // Revoked keys stay on record, so that they can never be imported.
        let keys = KeyRow::of_tenant(&self.app, tenant)?;
        keys.iter().filter(|key| key.life.state != State::Revoked).try_for_each(KeyRow::delete)?;
        TENANT_BY_NAME.delete_all(&[Int(self.app.id), Text(tenant)])?;
        self.log(Some(tenant), None, "")
    }
}

//! A tenant's row.

use super::schema::{TENANT, TENANT_BY_NAME};
use crate::pg::backend;
use crate::pg::error::Result;
use crate::pg::table::Condition::{Int, Text};

/// The tenant name under which an app's own keys are stored. No real tenant has an empty name.
pub const NO_TENANT: &str = "";

/// Returns the tenant's name, or `None` for [`NO_TENANT`].
pub fn named(tenant: &str) -> Option<&str> {
    Some(tenant).filter(|&tenant| tenant != NO_TENANT)
}

/// Whether the app has any tenant.
pub fn any(app_id: i64) -> Result<bool> {
    TENANT_BY_NAME.has(&[Int(app_id)])
}

pub fn exists(app_id: i64, name: &str) -> Result<bool> {
    TENANT_BY_NAME.has(&[Int(app_id), Text(name)])
}

/// Reads the names of the app's tenants, in order.
pub fn names(app_id: i64) -> Result<Vec<String>> {
    TENANT_BY_NAME.all(&[Int(app_id)], |row| row.get("name"))
}

pub fn insert(app_id: i64, name: &str) -> Result<()> {
    TENANT.insert(&[("app_id", &app_id), ("name", &name), ("created_at", &backend::now())])
}

/// Deletes the tenant's row, but not its keys.
pub fn delete(app_id: i64, name: &str) -> Result<()> {
    TENANT_BY_NAME.delete_all(&[Int(app_id), Text(name)])
}

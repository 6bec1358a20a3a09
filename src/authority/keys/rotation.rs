//! Rotating, adding and revoking keys.

use std::collections::BTreeSet;

use super::edit::{Action, Edit};
use super::stock::KeyStock;
use crate::jose::Algorithm;
use crate::lifecycle::plan::{Goal, plan};
use crate::lifecycle::{Life, Origin, Settings, State};
use crate::pg::backend;
use crate::pg::error::Result;
use crate::store::key::KeyRow;
use crate::store::permitted::{Admin, Permitted};
use crate::store::tenant::NO_TENANT;

/// Fails unless every next key of the app and its tenants is ready to sign. The error gives the time at which the last
/// will be. Call it before a forced rotation generates any key.
pub(in crate::authority) fn require_next_keys_ready(edit: &Edit) -> Result<()> {
    let mut latest = None;
    for tenant in edit.app.key_scopes()? {
        let keys = backend::with_temporary_context(|| KeyRow::of_tenant(&edit.app, &tenant))?;
        let now = backend::now();
        latest =
            latest.max(plan(&edit.app.settings, &KeyRow::lives(&keys), now, Goal::RotateNow { cutoff: now }).err());
    }
    latest.map_or(Ok(()), |latest| Err(edit.too_early(latest)))
}

/// Generates a static key, which never rotates, and returns its `kid`. The algorithm defaults to the app's first, or
/// else RS256.
pub fn add_static_key(app: &Permitted<Admin>, algorithm: Option<Algorithm>) -> Result<String> {
    let chosen = |settings: &Settings| algorithm.or(settings.algorithms.first().copied()).unwrap_or(Algorithm::RS256);
    let edit = &Edit::begin_with(KeyStock::of([chosen(&app.settings)], &app.settings)?, app, "add_static_key")?;
    generate_static_key(edit, chosen(&edit.app.settings))
}

/// Generates a static key, records that in the audit trail, and returns its `kid`.
pub(in crate::authority) fn generate_static_key(edit: &Edit, algorithm: Algorithm) -> Result<String> {
    let life = Life::new(algorithm, Origin::Generated, State::Static, &edit.app.settings, backend::now());
    let kid = edit.generate_key(NO_TENANT, life)?;
    edit.log(None, Some(&kid), &format!("created {algorithm} key"))?;
    Ok(kid)
}

/// Revokes the keys with this `kid`, and replaces any that was current or next. What leaks is the key material, so the
/// app's copies of it under other ids are revoked too.
pub fn revoke_key(app: &Permitted<Admin>, kid: &str, reason: Option<&str>) -> Result<()> {
    let edit = &Edit::begin(app, "revoke_key")?;
    let keys = KeyRow::named(&edit.app, kid)?;
    if keys.is_empty() {
        return Err(KeyRow::unknown(&edit.app, kid));
    }
    keys.iter().try_for_each(|key| revoke_material(edit, &key.thumbprint, reason))
}

fn revoke_material(edit: &Edit, thumbprint: &str, reason: Option<&str>) -> Result<()> {
    let is_live_copy = |key: &KeyRow| key.thumbprint == thumbprint && key.life.state != State::Revoked;
    let copies = KeyRow::with_thumbprint(&edit.app, thumbprint)?;
    for tenant in copies.iter().filter(|key| is_live_copy(key)).map(|key| &key.tenant).collect::<BTreeSet<_>>() {
        let keys = KeyRow::of_tenant(&edit.app, tenant)?;
        let positions: Vec<_> = (0..keys.len()).filter(|&i| is_live_copy(&keys[i])).collect();
        let changes = edit.update_keys(tenant, keys, Goal::Revoke(&positions))?;
        let (revoked, replacements): (Vec<_>, _) =
            changes.into_iter().partition(|change| change.action == Action::Entered(State::Revoked));
        for change in revoked {
            edit.log(change.tenant.as_deref(), Some(&change.kid), reason.unwrap_or("revoked"))?;
        }
        edit.log_changes(&replacements)?;
    }
    Ok(())
}

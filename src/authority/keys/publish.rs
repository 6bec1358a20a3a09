//! An app's JWKS and discovery document.

use std::rc::Rc;

use crate::jose::claims::TENANT_ID;
use crate::jose::json::Object;
use crate::lifecycle::State;
use crate::lifecycle::publish::{self, KeySet};
use crate::pg::error::{Error, Result, quoted};
use crate::pg::jsonb::JsonbBuffer;
use crate::store::app::App;
use crate::store::cache::Cache;
use crate::store::key::KeyRow;
use crate::store::tenant::NO_TENANT;

thread_local! {
    /// Key sets, by the app's id and the tenant. Weighed in bytes.
    static KEY_SETS: Cache<(i64, Option<String>), Rc<Published>> = Cache::new(1024 * 1024);
}

/// A cached JWKS, both as an HTTP response body and as `jsonb`.
pub struct Published {
    pub set: KeySet,
    pub jsonb: JsonbBuffer,
}

/// Returns the JWKS of the app, or of one of its tenants, through the cache. Fails if the tenant does not exist.
pub fn key_set(app: &App, tenant: Option<&str>) -> Result<Rc<Published>> {
    KEY_SETS.with(|sets| {
        sets.get_or_load(&(app.id, tenant.map(Into::into)), || {
            tenant.map(|tenant| app.require_tenant(tenant)).transpose()?;
            // One scan, and so one snapshot: a key that moves between states meanwhile is not missed.
            let keys = KeyRow::of_tenant(app, tenant.unwrap_or(NO_TENANT))?;
            let published = keys.iter().filter(|key| State::PUBLISHED.contains(&key.life.state));
            let jwks = published.filter_map(|key| key.public_key().public_jwk(&key.kid).transpose());
            let set = KeySet::new(jwks.collect::<Result<_, _>>()?);
            let jsonb = JsonbBuffer::of(&set.json())?;
            let weight = 512 + set.body.capacity() + jsonb.weight();
            Ok((Rc::new(Published { set, jsonb }), weight))
        })
    })
}

/// Builds the app's OpenID Connect discovery document. Fails if the app has no issuer, or if the issuer is a template
/// and no `jwks_uri` is given.
pub fn discovery(app: &App, jwks_uri: Option<&str>) -> Result<Object<'static>> {
    let issuer = app.settings.issuer.as_ref().ok_or_else(|| {
        Error::wrong_state(format!("app {} has no issuer, so it has no discovery document", quoted(&app.name)))
            .hint("Set one with jwt.alter_app().")
    })?;
    if jwks_uri.is_none() && issuer.contains(TENANT_ID) {
        return Err(Error::wrong_state(format!("the issuer of app {} is a template, not a URL", quoted(&app.name)))
            .detail(format!("It has the placeholder {TENANT_ID}."))
            .hint("Pass jwks_uri, the address at which you serve the key set."));
    }
    // A dropped algorithm stays for as long as its keys do, because clients accept only those that are listed.
    let keys = KeyRow::of_tenant(app, NO_TENANT)?.into_iter().filter(|key| State::PUBLISHED.contains(&key.life.state));
    let mut algorithms = vec![];
    for algorithm in app.settings.algorithms.iter().copied().chain(keys.map(|key| key.life.algorithm)) {
        if !algorithm.is_symmetric() && !algorithms.contains(&algorithm) {
            algorithms.push(algorithm);
        }
    }
    Ok(publish::discovery(issuer, jwks_uri, &algorithms))
}

//! An app's row, and the cache of apps.

use std::cell::OnceCell;
use std::rc::Rc;

use super::cache::Cache;
use super::catalog;
use super::schema::{APP, APP_BY_NAME, GRANT, KEY};
use super::settings;
use super::tenant::{self, NO_TENANT};
use crate::jose::{Algorithm, Timestamp};
use crate::lifecycle::Settings;
use crate::pg::datum::Value;
use crate::pg::error::{Error, Result, quoted};
use crate::pg::invalidation;
use crate::pg::jsonb::{JsonPath, Jsonb};
use crate::pg::table::{Condition, Row, RowId};

thread_local! {
    /// Apps by name. Weighed in bytes.
    static APPS: Cache<String, Rc<App>> = Cache::new(512 * 1024);
}

/// An app, as read from its row in `jwt._app`.
pub struct App {
    /// A random id, so that nothing of a dropped app can pass to a later one, and no sequence has to be replicated.
    pub id: i64,
    pub name: String,
    pub settings: Settings,
    /// The number of the app's latest session change, which each of its sessions must apply.
    pub session_changes: i64,
    /// The latest date of a subject's revocation that `rotate` has found to lie in the future, if it has found any.
    pub postdated_until: Option<Timestamp>,
    has_tenants: OnceCell<bool>,
    parsed_rule: OnceCell<JsonPath>,
}

impl App {
    /// Makes an app in memory, with no session changes. [`Self::write`] persists it.
    pub fn new(id: i64, name: &str, settings: Settings) -> Self {
        Self {
            id,
            name: name.into(),
            settings,
            session_changes: 0,
            postdated_until: None,
            has_tenants: OnceCell::new(),
            parsed_rule: OnceCell::new(),
        }
    }

    /// Returns the app as last committed, from the cache if possible, or fails if it does not exist. Every operation
    /// starts here, because this processes pending invalidations and so brings the other caches up to date too.
    pub fn get(name: &str) -> Result<Rc<Self>> {
        Self::get_if_exists(name)?.ok_or_else(|| Self::unknown(name))
    }

    /// Returns the app as last committed, from the cache if possible, or `None` if it does not exist. It processes
    /// pending invalidations first.
    pub fn get_if_exists(name: &str) -> Result<Option<Rc<Self>>> {
        invalidation::accept_messages();
        APPS.with(|apps| {
            apps.get_or_find(name, || {
                let Some((app, _)) = Self::find(name)? else { return Ok(None) };
                let mut text = vec![];
                app.settings.to_json(Settings::ALL).write(&mut text);
                // A parsed rule is several times the size of its text.
                let rule = app.settings.claim_rule.as_ref().map_or(0, |rule| 8 * rule.0.len());
                let weight = 512 + text.len() + rule;
                Ok(Some((Rc::new(app), weight)))
            })
        })
    }

    /// Reads every app, in order of name, bypassing the cache.
    pub fn all() -> Result<Vec<Self>> {
        catalog::current()?;
        APP_BY_NAME.all(&[], Self::read)
    }

    /// Reads an app and the location of its row, bypassing the cache. It does not lock the row.
    pub fn find(name: &str) -> Result<Option<(Self, RowId)>> {
        catalog::current()?;
        APP_BY_NAME.first(&[Condition::Text(name)], |row| Ok((Self::read(row)?, row.id())))
    }

    /// Locks the app's row `FOR UPDATE` and returns its latest version, or `None` if the app does not exist. This
    /// serializes changes to the app until the transaction ends.
    pub fn lock(name: &str) -> Result<Option<(Self, RowId)>> {
        APP.lock_row_exclusive()?;
        loop {
            match Self::find(name)? {
                Some((_, row)) if !APP.lock_row(row)? => continue,
                None => return Ok(None),
                locked => {
                    // Rows that are read under this lock must keep their ctids until they are written.
                    [&KEY, &GRANT].into_iter().try_for_each(|table| table.lock_row_exclusive())?;
                    return Ok(locked);
                }
            }
        }
    }

    /// Fails with `40001` if the app has changed since the transaction snapshot, at REPEATABLE READ or above. `row` is
    /// the app's latest row version.
    pub fn require_unchanged_since_snapshot(&self, row: RowId) -> Result<()> {
        APP_BY_NAME.require_unchanged_since_snapshot(&[Condition::Text(&self.name)], row)
    }

    /// Makes the error for an app that does not exist.
    pub fn unknown(name: &str) -> Error {
        Error::unknown(format!("app {} does not exist", quoted(name))).hint("Create it with jwt.create_app().")
    }

    /// Whether the claims meet the app's `claim_rule`, if it has one.
    pub fn rule_admits(&self, claims: Jsonb) -> Result<bool> {
        let Some(rule) = &self.settings.claim_rule else { return Ok(true) };
        let parsed = match self.parsed_rule.get() {
            Some(parsed) => parsed,
            None => JsonPath::parse(&rule.0).map(|parsed| self.parsed_rule.get_or_init(|| parsed))?,
        };
        parsed.surely_holds_for(claims)
    }

    /// Whether the app has any tenant. The answer is cached in this value.
    pub fn has_tenants(&self) -> Result<bool> {
        match self.has_tenants.get() {
            Some(&known) => Ok(known),
            None => tenant::any(self.id).map(|found| *self.has_tenants.get_or_init(|| found)),
        }
    }

    /// Fails unless the app has this tenant.
    pub fn require_tenant(&self, tenant: &str) -> Result<()> {
        if tenant::exists(self.id, tenant)? {
            Ok(())
        } else {
            Err(Error::unknown(format!("app {} has no tenant {}", quoted(&self.name), quoted(tenant))))
        }
    }

    /// Returns every tenant name that keys are rotated under: [`NO_TENANT`] for the app's own keys, and then each
    /// tenant.
    pub fn key_scopes(&self) -> Result<impl Iterator<Item = String>> {
        Ok([NO_TENANT.into()].into_iter().chain(tenant::names(self.id)?))
    }

    /// Makes the error for an algorithm that is not in the app's `algorithms`.
    pub fn lacks_algorithm(&self, algorithm: Algorithm) -> Error {
        Error::bad_argument(format!("{algorithm} is not among the algorithms of app {}", quoted(&self.name)))
            .hint("Add it with jwt.alter_app().")
    }

    fn read(row: &Row) -> Result<Self> {
        // The catalog version is checked again, now that the table's lock blocks an extension update.
        let postdated_until = if catalog::current()?.has_clock_repairs() { row.get("postdated_until")? } else { None };
        let app = Self::new(row.get("id")?, &row.get::<String>("name")?, settings::read(row)?);
        Ok(Self { session_changes: row.get("session_changes")?, postdated_until, ..app })
    }

    /// Updates the app's locked row, and returns the location of the new version.
    pub fn update(&self, row: RowId) -> Result<RowId> {
        self.write(Some(row))?;
        APP_BY_NAME.first(&[Condition::Text(&self.name)], |row| Ok(row.id()))?.ok_or_else(|| Self::unknown(&self.name))
    }

    /// Inserts the app's row, or updates the row version `old`.
    pub fn write(&self, old: Option<RowId>) -> Result<()> {
        let settings = settings::columns(&self.settings)?;
        let mut values: Vec<(&str, &dyn Value)> = vec![("id", &self.id), ("name", &self.name)];
        values.extend(settings.iter().map(|(name, value)| (*name, value.as_ref())));
        values.push(("session_changes", &self.session_changes));
        if self.postdated_until.is_some() {
            values.push(("postdated_until", &self.postdated_until));
        }
        APP.write(old, &values)
    }
}

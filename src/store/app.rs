//! An app's row, and the cache of apps.

use std::cell::OnceCell;
use std::rc::Rc;

use super::cache::Cache;
use super::catalog;
use super::schema::{APP, APP_BY_NAME, GRANT, KEY};
use super::settings;
use super::tenant::{self, NO_TENANT};
use crate::jose::Algorithm;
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

/// An app, as its row had it.
pub struct App {
    /// A random id, so that nothing of a dropped app can pass to a later one, and no sequence has to be replicated.
    pub id: i64,
    pub name: String,
    pub settings: Settings,
    /// The number of the last change that its sessions have to see.
    pub session_changes: i64,
    has_tenants: OnceCell<bool>,
    parsed_rule: OnceCell<JsonPath>,
}

impl App {
    pub fn new(id: i64, name: &str, settings: Settings) -> Self {
        Self {
            id,
            name: name.into(),
            settings,
            session_changes: 0,
            has_tenants: OnceCell::new(),
            parsed_rule: OnceCell::new(),
        }
    }

    /// The app as last committed. Every operation starts here, which also brings the other caches up to date.
    pub fn get(name: &str) -> Result<Rc<Self>> {
        Self::get_if_exists(name)?.ok_or_else(|| Self::unknown(name))
    }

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

    /// Every app, in order of name.
    pub fn all() -> Result<Vec<Self>> {
        catalog::current()?;
        APP_BY_NAME.all(&[], Self::read)
    }

    pub fn find(name: &str) -> Result<Option<(Self, RowId)>> {
        catalog::current()?;
        APP_BY_NAME.first(&[Condition::Text(name)], |row| Ok((Self::read(row)?, row.id())))
    }

    /// Waits for any other change to the app, and keeps the next one out until this transaction ends.
    pub fn lock(name: &str) -> Result<Option<(Self, RowId)>> {
        APP.lock_row_exclusive()?;
        loop {
            match Self::find(name)? {
                Some((_, row)) if !APP.lock_row(row)? => continue,
                None => return Ok(None),
                locked => {
                    // Rows that are read under this lock must stay where they are until they are written.
                    [&KEY, &GRANT].into_iter().try_for_each(|table| table.lock_row_exclusive())?;
                    return Ok(locked);
                }
            }
        }
    }

    /// Fails if the app has changed since the snapshot of a transaction that keeps one. `row` is its newest version.
    pub fn require_unchanged_since_snapshot(&self, row: RowId) -> Result<()> {
        APP_BY_NAME.require_unchanged_since_snapshot(&[Condition::Text(&self.name)], row)
    }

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

    pub fn has_tenants(&self) -> Result<bool> {
        match self.has_tenants.get() {
            Some(&known) => Ok(known),
            None => tenant::any(self.id).map(|found| *self.has_tenants.get_or_init(|| found)),
        }
    }

    pub fn require_tenant(&self, tenant: &str) -> Result<()> {
        if tenant::exists(self.id, tenant)? {
            Ok(())
        } else {
            Err(Error::unknown(format!("app {} has no tenant {}", quoted(&self.name), quoted(tenant))))
        }
    }

    /// Everything that has key lines: the app itself, and then each tenant.
    pub fn key_scopes(&self) -> Result<impl Iterator<Item = String>> {
        Ok([NO_TENANT.into()].into_iter().chain(tenant::names(self.id)?))
    }

    pub fn lacks_algorithm(&self, algorithm: Algorithm) -> Error {
        Error::bad_argument(format!("{algorithm} is not among the algorithms of app {}", quoted(&self.name)))
            .hint("Add it with jwt.alter_app().")
    }

    fn read(row: &Row) -> Result<Self> {
        // The version is asked for again, now that the table's lock keeps an update out.
        catalog::current()?;
        let app = Self::new(row.get("id")?, &row.get::<String>("name")?, settings::read(row)?);
        Ok(Self { session_changes: row.get("session_changes")?, ..app })
    }

    /// Replaces the locked row, and gives its new version.
    pub fn update(&self, row: RowId) -> Result<RowId> {
        self.write(Some(row))?;
        APP_BY_NAME.first(&[Condition::Text(&self.name)], |row| Ok(row.id()))?.ok_or_else(|| Self::unknown(&self.name))
    }

    /// Inserts the app, or replaces the row given.
    pub fn write(&self, old: Option<RowId>) -> Result<()> {
        let settings = settings::columns(&self.settings);
        let mut values: Vec<(&str, &dyn Value)> = vec![("id", &self.id), ("name", &self.name)];
        values.extend(settings.iter().map(|(name, value)| (*name, value.as_ref())));
        values.push(("session_changes", &self.session_changes));
        APP.write(old, &values)
    }
}

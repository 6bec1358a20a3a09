//! A change to one app: its lock, and the carrying out of a plan for its keys.
//!
//! Grace periods and retention count from the commit, however long the transaction stays open. A change dates its keys
//! at the call, and leaves a [`KeyChange`]. The next transaction that locks the app dates them again, at the commit,
//! before it plans anything. See `Life::waits_for_commit`.

use std::cell::OnceCell;

use super::stock::KeyStock;
use crate::jose::Algorithm;
use crate::jose::keys::Key;
use crate::lifecycle::plan::{Goal, NotBefore, Step, plan};
use crate::lifecycle::{Life, State};
use crate::pg::error::{Error, Result, literal, quoted};
use crate::pg::report::Report;
use crate::pg::table::RowId;
use crate::pg::{backend, role};
use crate::store::app::App;
use crate::store::event::Event;
use crate::store::key::KeyRow;
use crate::store::key_change::{self, KeyChange};
use crate::store::permitted::{Permitted, PrivilegeType};
use crate::store::seal::MasterKeys;
use crate::store::tenant::{self, NO_TENANT};

/// An app whose row is locked against other changes until the transaction ends. Readers are never blocked.
pub(in crate::authority) struct Edit {
    pub app: App,
    pub row: RowId,
    /// The name of the calling SQL function, for the audit trail.
    pub action: &'static str,
    master_keys: OnceCell<MasterKeys>,
    stock: KeyStock,
    /// Whether the last change's commit time is unknown, so that its grace periods count from this call.
    has_started_wait: bool,
}

/// What happened to one key.
pub struct Change {
    pub tenant: Option<String>,
    pub algorithm: Algorithm,
    pub kid: String,
    pub action: Action,
}

/// What was done to a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Created,
    Entered(State),
    Removed,
}

impl Action {
    /// Returns the action's name, as the result of `jwt.rotate` and the audit trail show it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Created => "created",
            Self::Entered(State::Current) => "activated",
            Self::Entered(state) => state.name(),
            Self::Removed => "removed",
        }
    }
}

impl Edit {
    /// Locks the app's row, checks the privilege again, and dates the keys of the last committed change at its commit.
    /// It takes a [`Permitted`], so that nobody without the privilege can hold the lock.
    pub fn begin(permitted: &Permitted<impl PrivilegeType>, action: &'static str) -> Result<Self> {
        backend::require_writable()?;
        let (mut app, mut row) = App::lock(&permitted.name)?.ok_or_else(|| App::unknown(&permitted.name))?;
        permitted.check_again(&app)?;
        let last_change = key_change::find(app.id)?.filter(|change| !change.is_uncommitted);
        if let Some(change) = &last_change {
            restart_clocks(&mut app, &mut row, change)?;
        }
        let has_started_wait = last_change.is_some_and(|change| change.committed_at.is_none());
        Ok(Self { app, row, action, master_keys: OnceCell::new(), stock: KeyStock::default(), has_started_wait })
    }

    /// Begins an edit as [`Self::begin`] does, which takes its new keys from the stock.
    pub fn begin_with(
        stock: KeyStock,
        permitted: &Permitted<impl PrivilegeType>,
        action: &'static str,
    ) -> Result<Self> {
        Ok(Self { stock, ..Self::begin(permitted, action)? })
    }

    /// Makes the edit seal new keys under these master keys, whether or not they open the keys that are stored.
    pub fn sealing_under(self, master_keys: MasterKeys) -> Self {
        Self { master_keys: master_keys.into(), ..self }
    }

    /// Restarts the grace periods and retention of this transaction's earlier key changes from now, because other
    /// backends have yet to see them.
    pub fn restart_uncommitted_clocks(&mut self) -> Result<()> {
        key_change::find(self.app.id)?.map_or(Ok(()), |change| restart_clocks(&mut self.app, &mut self.row, &change))
    }

    fn master_keys(&self) -> Result<&MasterKeys> {
        match self.master_keys.get() {
            Some(master_keys) => Ok(master_keys),
            None => MasterKeys::open_for_storing().map(|master_keys| self.master_keys.get_or_init(|| master_keys)),
        }
    }

    /// Inserts a key's row, with its secret if it has one, sealed if there is a master key. Returns the `kid`.
    pub fn insert_key(&self, mut row: KeyRow, key: &Key) -> Result<String> {
        if let Some(secret) = key.secret() {
            self.master_keys()?.store(&mut row, secret)?;
        }
        let kid = row.kid.clone();
        row.write()?;
        Ok(kid)
    }

    /// Generates a key of `life.algorithm` for the tenant, inserts it, and returns its new `kid`.
    pub fn generate_key(&self, tenant: &str, life: Life) -> Result<String> {
        self.master_keys()?;
        let key = self.stock.take(life.algorithm, &self.app.settings)?;
        let prefix = if life.state == State::Static { "s" } else { "d" };
        let kid = format!("{prefix}-{}", uuid::Builder::from_random_bytes(rand::random()).into_uuid());
        self.insert_key(KeyRow::new(&self.app, tenant, kid, &key, life)?, &key)
    }

    /// Plans the steps that take one tenant's `keys` to the goal, and executes them. Fails if it is too early to
    /// rotate.
    pub fn update_keys(&self, tenant: &str, keys: Vec<KeyRow>, goal: Goal) -> Result<Vec<Change>> {
        let steps = plan(&self.app.settings, &KeyRow::lives(&keys), backend::now(), goal);
        self.execute_plan(tenant, keys, steps.map_err(|earliest| self.too_early(earliest))?)
    }

    /// Executes a plan's steps for one tenant, and returns the keys that were created, removed or changed state. The
    /// steps refer to `keys` by index.
    pub fn execute_plan(&self, tenant: &str, keys: Vec<KeyRow>, steps: Vec<Step>) -> Result<Vec<Change>> {
        let mut changes = vec![];
        for step in steps {
            let (life, kid, action) = match step {
                Step::Create(life) => (life, self.generate_key(tenant, life)?, Action::Created),
                Step::Remove(i) => (keys[i].life, keys[i].delete().map(|()| keys[i].kid.clone())?, Action::Removed),
                Step::Change(i, life) => {
                    let mut key = keys[i].clone();
                    let moved = key.life.state != life.state;
                    if moved && life.state == State::Current {
                        // A key that cannot sign must not replace one that can.
                        self.master_keys()?.unseal(&key)?;
                    }
                    key.set_life(life);
                    key.write()?;
                    if !moved {
                        continue;
                    }
                    (life, keys[i].name().into(), Action::Entered(life.state))
                }
            };
            if action != Action::Removed && life.waits_for_commit() {
                key_change::record(self.app.id, life.since)?;
            }
            let tenant = tenant::named(tenant).map(Into::into);
            changes.push(Change { tenant, algorithm: life.algorithm, kid, action });
        }
        Ok(changes)
    }

    /// Records an event in the app's audit trail, under this edit's action.
    pub fn log(&self, tenant: Option<&str>, kid: Option<&str>, detail: &str) -> Result<()> {
        Event { app: &self.app, action: self.action, tenant, kid, detail }.record()
    }

    /// Writes the role, action and app to the server log, where a rollback or a drop cannot hide them. `what` is
    /// appended to the line.
    pub fn log_to_server(&self, what: &str) {
        let (role, app) = (quoted(&role::name(role::current_user())), quoted(&self.app.name));
        Report::new(b"00000", format!("pg_jwt_keys: role {role} called {} in app {app}{what}", self.action)).log();
    }

    /// Records one event in the audit trail for each change to a key.
    pub fn log_changes(&self, changes: &[Change]) -> Result<()> {
        changes.iter().try_for_each(|change| {
            self.log(
                change.tenant.as_deref(),
                Some(&change.kid),
                &format!("{} {} key", change.action.name(), change.algorithm),
            )
        })
    }

    /// Runs [`Self::update_keys`] for the app's own keys and for every tenant's, and records the changes in the audit
    /// trail. `visit` sees each key as it was before.
    pub fn update_all_keys(&self, goal: Goal, mut visit: impl FnMut(&Life)) -> Result<Vec<Change>> {
        let mut update = |tenant: &str| {
            backend::with_temporary_context(|| {
                let keys = KeyRow::of_tenant(&self.app, tenant)?;
                keys.iter().for_each(|key| visit(&key.life));
                self.update_keys(tenant, keys, goal)
            })
        };
        let mut changes = update(NO_TENANT)?;
        self.log_changes(&changes)?;
        let own = changes.len();
        for tenant in tenant::names(self.app.id)? {
            changes.extend(update(&tenant)?);
        }
        // One event for all tenants, or one rotation could push everything else out of the trail.
        if changes.len() > own {
            self.log(None, None, &format!("{} changes to tenants' keys", changes.len() - own))?;
        }
        Ok(changes)
    }

    /// Makes the error for a rotation that must wait until verifiers have had time to fetch the next key.
    pub fn too_early(&self, NotBefore(earliest): NotBefore) -> Error {
        let mut hint = "If a key has leaked, use jwt.revoke_key(), which does not wait.".to_owned();
        if self.has_started_wait {
            hint += &format!(
                " Otherwise, the grace period starts at the next rotate call. Run: SELECT jwt.rotate({});",
                literal(&self.app.name)
            );
        }
        Error::wrong_state(format!("app {} cannot rotate before {earliest}", quoted(&self.app.name)))
            .detail("Until then, verifiers may hold a key set without the next key.")
            .hint(hint)
    }
}

/// Dates the keys and the lowered grace period of a change at its commit, or now if that time is not known. `row` is
/// the app's locked row, and is kept up to date.
fn restart_clocks(app: &mut App, row: &mut RowId, change: &KeyChange) -> Result<()> {
    let now = backend::now();
    let start = change.committed_at.map_or(now, |committed_at| committed_at.min(now));
    if app.settings.delay_lowered_grace(change.made_at, start) {
        *row = app.update(*row)?;
    }
    KeyRow::each_changed_since(app, change.made_at, |mut key| {
        if !key.life.waits_for_commit() {
            return Ok(());
        }
        key.life = key.life.entering(key.life.state, &app.settings, start.max(key.life.since));
        key.write()
    })?;
    change.delete()?;
    if change.is_uncommitted { key_change::record(app.id, start.max(change.made_at)) } else { Ok(()) }
}

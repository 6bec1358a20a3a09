//! RSA keys that are generated before an app is locked.
//!
//! Each takes a tenth of a second or more, and an app may need one for each tenant. Under the app's lock, that would
//! hold up an emergency `revoke_key`. Other kinds of key take microseconds.

use std::cell::RefCell;

use crate::jose::Algorithm;
use crate::jose::keys::{Key, same_type};
use crate::lifecycle::plan::{Goal, Step, plan};
use crate::lifecycle::{Life, Settings};
use crate::pg::backend;
use crate::pg::error::Result;
use crate::store::app::App;
use crate::store::key::KeyRow;

/// The RSA keys that a change to an app is expected to need. If the app changes before it is locked, the missing ones
/// are generated under the lock, and the spare ones are dropped.
#[derive(Default)]
pub(in crate::authority) struct KeyStock {
    rsa_bits: i32,
    keys: RefCell<Vec<Key>>,
}

impl KeyStock {
    /// Generates a key for each RSA algorithm in the list, as often as it is listed.
    pub fn of(algorithms: impl IntoIterator<Item = Algorithm>, settings: &Settings) -> Result<Self> {
        backend::require_writable()?;
        let keys = algorithms.into_iter().filter(is_rsa).map(|algorithm| generate(algorithm, settings));
        Ok(Self { rsa_bits: settings.rsa_bits, keys: RefCell::new(keys.collect::<Result<_>>()?) })
    }

    /// Generates the RSA keys that it would take now to bring the app and all its tenants to the goal, under
    /// `settings`. A rotation that comes too early takes none.
    pub fn for_goal(app: &App, settings: &Settings, goal: Goal) -> Result<Self> {
        let mut needed = vec![];
        if settings.algorithms.iter().any(is_rsa) {
            for tenant in app.key_scopes()? {
                let keys = backend::with_temporary_context(|| KeyRow::of_tenant(app, &tenant))?;
                let Ok(steps) = plan(settings, &KeyRow::lives(&keys), backend::now(), goal) else {
                    return Ok(Self::default());
                };
                needed.extend(steps.into_iter().filter_map(|step| match step {
                    Step::Create(Life { algorithm, .. }) => Some(algorithm),
                    Step::Change(..) | Step::Remove(_) => None,
                }));
            }
        }
        Self::of(needed, settings)
    }

    /// Takes a key from the stock, or generates one if it has none that fits the algorithm and the settings.
    pub fn take(&self, algorithm: Algorithm, settings: &Settings) -> Result<Key> {
        let mut keys = self.keys.borrow_mut();
        let fits = |key: &Key| key.algorithm() == algorithm && self.rsa_bits == settings.rsa_bits;
        keys.iter().rposition(fits).map_or_else(|| generate(algorithm, settings), |index| Ok(keys.remove(index)))
    }
}

fn is_rsa(algorithm: &Algorithm) -> bool {
    same_type(*algorithm, Algorithm::RS256)
}

fn generate(algorithm: Algorithm, settings: &Settings) -> Result<Key> {
    Ok(Key::generate(algorithm, settings.rsa_bits as usize, &backend::check_for_interrupts)?)
}

//! A per-connection cache with a bound on its weight, emptied whenever keys or settings change.

use std::borrow::Borrow;
use std::cell::RefCell;
use std::hash::Hash;

use lru::LruCache;

use crate::pg::epoch::Epoch;
use crate::pg::error::Result;

/// Advances with any change to apps, grants, clients, tenants or keys, and with a reload of the master key setting.
pub static KEYS: Epoch = Epoch::new();

/// Values by key. When they weigh more than the capacity, those that were used longest ago go.
pub struct Cache<K, V> {
    capacity: usize,
    content: RefCell<Content<K, V>>,
}

struct Content<K, V> {
    entries: LruCache<K, (V, usize)>,
    weight: usize,
    epoch: u64,
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, content: RefCell::new(Content { entries: LruCache::unbounded(), weight: 0, epoch: 0 }) }
    }

    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let content = &mut *self.content.borrow_mut();
        if content.epoch != KEYS.get() {
            content.entries.clear();
            (content.weight, content.epoch) = (0, KEYS.get());
        }
        content.entries.get(key).map(|(value, _)| value.clone())
    }

    /// Gets a value, or loads and caches it. `load` gives the value and its weight.
    pub fn get_or_load<Q>(&self, key: &Q, load: impl FnOnce() -> Result<(V, usize)>) -> Result<V>
    where
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        K: Borrow<Q>,
    {
        Ok(self.get_or_find(key, || load().map(Some))?.expect("the value was loaded"))
    }

    /// Gets or loads a value that may not exist. That it does not is never cached.
    pub fn get_or_find<Q>(&self, key: &Q, find: impl FnOnce() -> Result<Option<(V, usize)>>) -> Result<Option<V>>
    where
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
        K: Borrow<Q>,
    {
        if let Some(value) = self.get(key) {
            return Ok(Some(value));
        }
        let before = KEYS.get();
        let Some((value, weight)) = find()? else { return Ok(None) };
        self.insert(key.to_owned(), value.clone(), weight, before);
        Ok(Some(value))
    }

    /// Loads a value, and caches it in place of any that the key has. `load` gives the value and its weight.
    pub fn reload(&self, key: K, load: impl FnOnce() -> Result<(V, usize)>) -> Result<V> {
        let before = KEYS.get();
        let (value, weight) = load()?;
        self.insert(key, value.clone(), weight, before);
        Ok(value)
    }

    /// `before` is the epoch of [`KEYS`] from before the value was loaded. A value that is heavier than the whole cache
    /// is kept too, alone, so that the next call finds it.
    pub(super) fn insert(&self, key: K, value: V, weight: usize, before: u64) {
        // A change that arrived during the load may or may not be in the value.
        if KEYS.get() == before {
            let content = &mut *self.content.borrow_mut();
            let weight = weight.min(self.capacity);
            let replaced = content.entries.put(key, (value, weight));
            content.weight = content.weight + weight - replaced.map_or(0, |(_, weight)| weight);
            while content.weight > self.capacity {
                content.weight -= content.entries.pop_lru().map_or(content.weight, |(_, (_, weight))| weight);
            }
        }
    }
}

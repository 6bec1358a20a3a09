//! This backend's access to the signature cache in shared memory.

use std::cell::OnceCell;

use crate::jose::shared::SharedSignatures;
use crate::pg::shared_memory;

/// During an upgrade two builds use one cache. This goes into every entry, so that neither trusts the other's entries.
const BUILD: &str = concat!("pg_jwt_keys build ", env!("BUILD_ID"));

thread_local! {
    static SHARED: OnceCell<Option<SharedSignatures<'static>>> = const { OnceCell::new() };
}

/// Runs `work` with the shared cache of verified signatures. It gets `None` if the cache's size is set to 0, or if the
/// shared memory is not available just now.
pub fn with_shared<T>(work: impl FnOnce(Option<&SharedSignatures>) -> T) -> T {
    let Some(block) = shared_memory::block() else { return work(None) };
    let open = || SharedSignatures::new(&[block.secret, BUILD.as_bytes()].concat(), block.words);
    SHARED.with(|shared| work(shared.get_or_init(open).as_ref()))
}

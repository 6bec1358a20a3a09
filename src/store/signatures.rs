//! This process's way into the table of signatures that all connections share.

use crate::jose::shared::SharedSignatures;
use crate::pg::shared_memory;

thread_local! {
    static SHARED: Option<SharedSignatures<'static>> =
        shared_memory::block().and_then(|block| SharedSignatures::new(block.secret, block.words));
}

/// `None` unless the library is preloaded and the table has a size.
pub fn with_shared<T>(work: impl FnOnce(Option<&SharedSignatures>) -> T) -> T {
    SHARED.with(|shared| work(shared.as_ref()))
}

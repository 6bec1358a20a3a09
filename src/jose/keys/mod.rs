//! Keys: generating them, parsing them from the formats people have, and exporting them.

mod curve;
mod der;
mod error;
mod form;
mod generate;
mod jwk;
mod key;
mod keystore;
mod kind;
mod material;
mod metadata;
mod ml_dsa;
mod pem;
mod primes;
mod read;
mod set;
mod validate;

pub use self::error::KeyError;
pub use self::key::{Key, MAX_INPUT_BYTES, MAX_KID_BYTES, NamedKey, Secret, check_kid, check_size};
pub use self::keystore::read_keystore;
pub use self::kind::same_type;
pub use self::metadata::{KeyMetadata, stated_thumbprints};
pub use self::read::read_key;
pub use self::set::{DefaultAlgorithm, Entry, KeyOrSet, read_key_or_set, read_set};
pub use self::validate::is_public_key;

//! The stored form of `jsonb`, read into the JSON tree and built from it with no text in between, so that numbers stay
//! exact.
//!
//! Going through PostgreSQL's iterator and builder costs more than an HMAC, so the form is handled here, in safe code
//! over slices. It is fixed, because `pg_upgrade` keeps data files; `utils/jsonb.h` defines it. A container is a header
//! word with its kind and count, an entry word for each child, and the children's bytes. An object lists all its names,
//! ordered by length and then by bytes, and then all its values. An entry has a type and a length, or at intervals an
//! end offset. A lone scalar is stored as a marked array with one element.

#![forbid(unsafe_code)]

mod build;
mod format;
mod node;
mod read;
mod scalars;

pub use build::{BuildError, build};
pub use node::{Container, Node};
pub use read::{ReadError, Reader};
pub use scalars::{Scalars, TextScalars};

//! The SQL declaration that a Rust function expects. PostgreSQL cannot check it, so a test does.

use pgrx::pg_sys::Oid;

use super::arguments::{Declared, Parameter};
use super::error::Result;
use super::result::Returned;

/// A function's name, and the SQL types of its arguments and results.
pub struct Signature {
    pub name: &'static str,
    pub arguments: Declared,
    pub results: &'static [Oid],
    pub is_table: bool,
}

/// A Rust function that can be exported to SQL. `P` is the tuple of its parameter types.
pub trait Function<P> {
    /// Returns the SQL signature that the function expects, given its name and its parameters' names.
    fn signature(self, name: &'static str, parameters: &[&'static str]) -> Signature;
}

macro_rules! functions {
    ($(($($parameter:ident $index:tt),*))*) => {$(
        impl<'a, T, R: Returned, $($parameter: Parameter<'a>),*> Function<($($parameter,)*)> for T
        where
            T: Fn($($parameter),*) -> Result<R>,
        {
            fn signature(self, name: &'static str, _names: &[&'static str]) -> Signature {
                let mut _declared = vec![];
                $($parameter::declare(_names[$index], &mut _declared);)*
                Signature { name, arguments: _declared, results: R::TYPES, is_table: R::IS_TABLE }
            }
        }
    )*};
}
functions! {
    () (A 0) (A 0, B 1) (A 0, B 1, C 2) (A 0, B 1, C 2, D 3) (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5) (A 0, B 1, C 2, D 3, E 4, F 5, G 6)
}

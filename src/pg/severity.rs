//! A GUC that says how loudly to report something.

use std::ffi::CStr;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, PostgresGucEnum, pg_sys};

/// How a condition is reported.
#[derive(Clone, Copy, PartialEq, Eq, PostgresGucEnum)]
pub enum Severity {
    #[name = c"ignore"]
    Ignore,
    #[name = c"warning"]
    Warning,
    #[name = c"error"]
    Error,
}

/// A GUC that any role may set to a [`Severity`]. It starts as `ignore`.
pub struct SeveritySetting {
    name: &'static CStr,
    value: GucSetting<Severity>,
}

impl SeveritySetting {
    pub const fn new(name: &'static CStr) -> Self {
        Self { name, value: GucSetting::<Severity>::new(Severity::Ignore) }
    }

    /// Registers the GUC with PostgreSQL.
    pub fn define(&'static self, description: &'static CStr) {
        // The library can be loaded in the middle of a parallel query, which would lose a value that was set before.
        let flags = GucFlags::from_bits_retain(pg_sys::GUC_ALLOW_IN_PARALLEL as i32);
        GucRegistry::define_enum_guc(self.name, description, c"", &self.value, GucContext::Userset, flags);
    }

    pub fn get(&self) -> Severity {
        self.value.get()
    }
}

//! Inspects the source of each GUC's value, and resets the GUCs that the session has set.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, GucAction, GucContext, GucSource, config_generic, config_type};

use super::safe;

/// These stay as the session has them. The first two describe the connection, PostgreSQL refuses to change the third
/// once it is in use, and changing the last would restart its timer.
const NEVER_UNDONE: [&CStr; 4] = [c"application_name", c"client_encoding", c"temp_buffers", c"transaction_timeout"];

/// Sets a GUC as `SET LOCAL` does, or with `None`, as `SET LOCAL ... TO DEFAULT` does.
pub(super) fn set_local(name: &CStr, value: Option<&CStr>) {
    let (context, source) = (GucContext::PGC_USERSET, GucSource::PGC_S_SESSION);
    let action = if safe::IsInParallelMode() { GucAction::GUC_ACTION_SAVE } else { GucAction::GUC_ACTION_LOCAL };
    let value = value.map_or(std::ptr::null(), CStr::as_ptr);
    // SAFETY: these are the arguments of a user's own `SET`. Both strings are terminated, and the value is copied.
    unsafe { pg_sys::set_config_option(name.as_ptr(), value, context, source, action, true, 0, false) };
}

/// Whether a placeholder GUC, which no library has defined yet, was set by anything but the server's configuration.
pub(super) fn is_overridden(name: &CStr) -> bool {
    // SAFETY: every setting has a terminated name, and none is defined meanwhile.
    unsafe {
        // The look-up by name is quicker than the search, and mostly finds nothing.
        !pg_sys::GetConfigOption(name.as_ptr(), true, false).is_null()
            && all().iter().any(|&it| {
                (*it).source > GucSource::PGC_S_ARGV && pg_sys::pg_strcasecmp((*it).name, name.as_ptr()) == 0
            })
    }
}

/// The placeholder GUCs that [`undo`] reset. Their names are allocated in the memory context that was current then.
pub(super) struct Placeholders(Vec<*const std::ffi::c_char>);

impl Placeholders {
    /// Whether a library has since defined one of these GUCs. PostgreSQL then gave it the session's value after all.
    pub fn is_any_defined(&self) -> bool {
        // SAFETY: the names are terminated, and `restricted::run` keeps their memory context.
        let flags = |&name| unsafe { pg_sys::GetConfigOptionFlags(name, true) } as u32;
        self.0.iter().any(|name| flags(name) & pg_sys::GUC_CUSTOM_PLACEHOLDER == 0)
    }
}

/// Resets, as by `SET LOCAL`, every `PGC_USERSET` GUC that this role has changed: with `SET`, with `ALTER ROLE`, or as
/// a connection option. The last two make PostgreSQL forget the server's value, so those GUCs get their `boot_val`.
/// GUCs that match `is_left_alone` are skipped. Returns the placeholders among those that were reset.
pub(super) fn undo(is_left_alone: impl Fn(&CStr) -> bool) -> Placeholders {
    let is_the_roles = |source| source >= GucSource::PGC_S_USER && source != GucSource::PGC_S_OVERRIDE;
    let mut placeholders = vec![];
    // SAFETY: setting one of them defines no other. No reference to a setting is held while it is set.
    unsafe {
        for &setting in all() {
            let config_generic { name, context, flags, source, reset_source, .. } = *setting;
            if context != GucContext::PGC_USERSET || !is_the_roles(source) {
                continue;
            }
            // What `RESET ALL` leaves is the role and the transaction's own mode.
            let (name, flags) = (CStr::from_ptr(name), flags as u32);
            if flags & pg_sys::GUC_NO_RESET_ALL != 0 || NEVER_UNDONE.contains(&name) || is_left_alone(name) {
                continue;
            }
            set_local(name, is_the_roles(reset_source).then(|| built_in_value(setting)).as_deref());
            if flags & pg_sys::GUC_CUSTOM_PLACEHOLDER != 0 {
                placeholders.push(pg_sys::pstrdup(name.as_ptr()).cast_const());
            }
        }
    }
    Placeholders(placeholders)
}

/// # Safety
/// The list holds only until a setting is next defined, or the current memory context is reset.
unsafe fn all<'a>() -> &'a [*mut config_generic] {
    // SAFETY: PostgreSQL gives a list of that length.
    unsafe {
        #[cfg(feature = "pg15")]
        let (list, count) = (pg_sys::get_guc_variables(), pg_sys::GetNumConfigOptions());
        #[cfg(not(feature = "pg15"))]
        let (list, count) = {
            let mut count = 0;
            (pg_sys::get_guc_variables(&mut count), count)
        };
        std::slice::from_raw_parts(list, count as usize)
    }
}

/// `pg_settings.boot_val`. That view would take a millisecond, and leaves out custom settings.
///
/// # Safety
/// The setting must be one of [`all`].
unsafe fn built_in_value(setting: *mut config_generic) -> CString {
    let printed = |value: &dyn ToString| CString::new(value.to_string()).unwrap_or_default();
    // SAFETY: `vartype` says which struct starts with this one.
    unsafe {
        match (*setting).vartype {
            config_type::PGC_BOOL => printed(&(*setting.cast::<pg_sys::config_bool>()).boot_val),
            config_type::PGC_INT => printed(&(*setting.cast::<pg_sys::config_int>()).boot_val),
            config_type::PGC_REAL => printed(&(*setting.cast::<pg_sys::config_real>()).boot_val),
            config_type::PGC_ENUM => {
                let setting = setting.cast::<pg_sys::config_enum>();
                CStr::from_ptr(pg_sys::config_enum_lookup_by_value(setting, (*setting).boot_val)).into()
            }
            _ => match (*setting.cast::<pg_sys::config_string>()).boot_val {
                text if text.is_null() => CString::default(),
                text => CStr::from_ptr(text).into(),
            },
        }
    }
}

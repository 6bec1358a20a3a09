//! Errors that PostgreSQL raises while it runs a user's code for us.
//!
//! pgrx's guard keeps only an error's message, detail and hint, and turns a SQLSTATE that it does not know into
//! `XX000`. So a function that can reach a trigger, a constraint or a type's input function is declared in
//! `unguarded`, and is called through [`catch`] or [`rethrow_errors`].

use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys::{self, ErrorData};

use super::encoding;
use super::error::Error;
use super::unguarded::ReThrowError;

/// A caught PostgreSQL error with all its fields. It is allocated in the memory context that was current at the catch.
#[derive(Clone, Copy)]
pub(super) struct Raised {
    data: *mut ErrorData,
    sqlerrcode: i32,
}

// SAFETY: it only travels up this thread's stack, as the payload of an unwind.
unsafe impl Send for Raised {}

/// Why a call has to be aborted. PostgreSQL was interrupted half way, so nothing may run but destructors.
pub(super) enum Abort {
    /// PostgreSQL's error is rethrown unchanged.
    Raised(Raised),
    /// This error is raised instead of PostgreSQL's.
    Replaced(Error),
}

/// Runs `call` and catches any PostgreSQL error, as `PG_TRY` does. After an error the caller must
/// [unwind](Abort::unwind), unless `call` can hold no lock or resource.
///
/// # Safety
/// `call` must only call a function of PostgreSQL that is declared without pgrx's guard.
pub(super) unsafe fn catch<T: Copy>(call: impl FnOnce() -> T + Copy) -> Result<T, Raised> {
    let mut result = MaybeUninit::uninit();
    // SAFETY: the steps of `PG_TRY` and `PG_CATCH`. An error jumps only over the closures, which hold nothing.
    unsafe {
        let (memory, handler, context) =
            (pg_sys::CurrentMemoryContext, pg_sys::PG_exception_stack, pg_sys::error_context_stack);
        let jumped = cee_scape::call_with_sigsetjmp(false, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            result.write(call());
            0
        });
        pg_sys::PG_exception_stack = handler;
        pg_sys::error_context_stack = context;
        if jumped == 0 {
            return Ok(result.assume_init());
        }
        pg_sys::CurrentMemoryContext = memory;
        let error = pg_sys::CopyErrorData();
        pg_sys::FlushErrorState();
        Err(Raised { data: error, sqlerrcode: (*error).sqlerrcode })
    }
}

/// Runs `call`, and propagates any PostgreSQL error, with all its fields, to the caller of the SQL function.
///
/// # Safety
/// `call` must only call a function of PostgreSQL that is declared without pgrx's guard.
pub(super) unsafe fn rethrow_errors<T: Copy>(call: impl FnOnce() -> T + Copy) -> T {
    // SAFETY: the caller guarantees that `call` is one unguarded call into PostgreSQL, and every error unwinds.
    unsafe { catch(call) }.unwrap_or_else(|error| Abort::Raised(error).unwind())
}

/// Runs `call`. Returns `None` after an error whose SQLSTATE starts with one of `expected`, and propagates any other.
///
/// # Safety
/// `call` must only call a function of PostgreSQL that is declared without pgrx's guard, and the expected errors must
/// leave no lock or resource to clean up.
pub(super) unsafe fn catch_expected<T: Copy>(expected: &[&str], call: impl FnOnce() -> T + Copy) -> Option<T> {
    // SAFETY: the caller guarantees that `call` is unguarded, and that an expected error needs no clean-up. The error
    // data is a fresh copy, which is not used after it is freed.
    unsafe {
        match catch(call) {
            Ok(result) => Some(result),
            Err(error) if error.is_any_of(expected) => {
                pg_sys::FreeErrorData(error.data);
                None
            }
            Err(error) => Abort::Raised(error).unwind(),
        }
    }
}

impl Abort {
    /// Unwinds the Rust stack, running destructors, up to the nearest [`Self::intercept`].
    pub fn unwind(self) -> ! {
        resume_unwind(Box::new(self))
    }

    /// Runs `work` and catches an [`Self::unwind`] inside it. The caller must then raise the error, or roll back a
    /// subtransaction.
    pub fn intercept<T>(work: impl FnOnce() -> T) -> Result<T, Self> {
        catch_unwind(AssertUnwindSafe(work)).map_err(|payload| match payload.downcast() {
            Ok(abort) => *abort,
            Err(other) => resume_unwind(other),
        })
    }
}

impl Raised {
    /// Whether the SQLSTATE starts with one of these, each a class of two characters or a whole code.
    pub fn is_any_of(self, starts: &[&str]) -> bool {
        let sqlstate: [u8; 5] = std::array::from_fn(|index| b'0' + (self.sqlerrcode >> (6 * index) & 0x3f) as u8);
        starts.iter().any(|start| sqlstate.starts_with(start.as_bytes()))
    }

    /// Returns the error's primary message, in UTF-8.
    ///
    /// # Safety
    /// The error's memory context must still exist.
    pub unsafe fn message(self) -> String {
        // SAFETY: the caller guarantees that the error data is still allocated, and a message is null or terminated.
        let message = unsafe { (*self.data).message.as_ref().map_or(c"", |text| std::ffi::CStr::from_ptr(text)) };
        encoding::readable(message)
    }

    /// Rethrows the error with `ReThrowError`, and hides its statement and context from the server log.
    ///
    /// # Safety
    /// The error's memory context must still exist, and no frame on the way to PostgreSQL's handler may hold anything
    /// with a destructor.
    pub unsafe fn raise_again(self) -> ! {
        // SAFETY: the caller guarantees that the error data is still allocated, and that the jump skips no destructor.
        unsafe {
            // Our caller's statement may have a token in it as a literal, and it would go to the server log.
            (*self.data).hide_stmt = true;
            (*self.data).hide_ctx = true;
            ReThrowError(self.data)
        }
    }
}

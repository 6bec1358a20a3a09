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

/// An error with all its fields. It lies in the memory context that was current when it was caught.
#[derive(Clone, Copy)]
pub(super) struct Raised {
    data: *mut ErrorData,
    sqlerrcode: i32,
}

// SAFETY: it only travels up this thread's stack, as the payload of an unwind.
unsafe impl Send for Raised {}

/// Why a call has to be aborted. PostgreSQL was interrupted half way, so nothing may run but destructors.
pub(super) enum Abort {
    /// The error goes on as it is.
    Raised(Raised),
    /// This one takes its place.
    Replaced(Error),
}

/// Like `PG_TRY`. After an error the caller must [unwind](Abort::unwind), unless `call` can hold no lock or resource.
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

/// Lets any error go on, whole, to whoever called our SQL function.
///
/// # Safety
/// As for [`catch`].
pub(super) unsafe fn rethrow_errors<T: Copy>(call: impl FnOnce() -> T + Copy) -> T {
    // SAFETY: the caller's promise.
    unsafe { catch(call) }.unwrap_or_else(|error| Abort::Raised(error).unwind())
}

/// Gives `None` after an error whose SQLSTATE starts with one of `expected`, and lets any other go on.
///
/// # Safety
/// As for [`catch`], and the expected errors must leave no lock or resource to clean up.
pub(super) unsafe fn catch_expected<T: Copy>(expected: &[&str], call: impl FnOnce() -> T + Copy) -> Option<T> {
    // SAFETY: the caller's promise, and the error has just been caught.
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
    pub fn unwind(self) -> ! {
        resume_unwind(Box::new(self))
    }

    /// Where an unwind ends. The caller must raise the error, or roll back a subtransaction.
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

    /// # Safety
    /// The error's memory context must still exist.
    pub unsafe fn message(self) -> String {
        // SAFETY: the caller's promise, and a message is null or terminated.
        let message = unsafe { (*self.data).message.as_ref().map_or(c"", |text| std::ffi::CStr::from_ptr(text)) };
        encoding::readable(message)
    }

    /// # Safety
    /// The error's memory context must still exist, and no frame on the way to PostgreSQL's handler may hold anything
    /// with a destructor.
    pub unsafe fn raise_again(self) -> ! {
        // SAFETY: the caller's promise.
        unsafe {
            // Our caller's statement may have a token in it as a literal, and it would go to the server log.
            (*self.data).hide_stmt = true;
            (*self.data).hide_ctx = true;
            ReThrowError(self.data)
        }
    }
}

//! The one check of a caller's privilege on an app.
//!
//! Every privileged operation takes a [`Permitted`] that names its privilege, and only the check makes one. So an
//! operation that is called without the check, or after a check of another privilege, does not compile.

use std::marker::PhantomData;
use std::ops::Deref;
use std::rc::Rc;

use super::app::App;
use super::grant::{self, Privilege};
use crate::pg::error::{Error, Result, quoted};
use crate::pg::role;

/// An app on which `current_user` was found to have the privilege `P`.
pub struct Permitted<P>(Rc<App>, PhantomData<P>);

/// A [`Privilege`] as a type.
pub trait PrivilegeType {
    const PRIVILEGE: Privilege;
}

macro_rules! privilege_types {
    ($($name:ident),*) => {$(
        #[doc = concat!("The type of [`Privilege::", stringify!($name), "`].")]
        pub enum $name {}

        impl PrivilegeType for $name {
            const PRIVILEGE: Privilege = Privilege::$name;
        }
    )*};
}

privilege_types!(Sign, Revoke, Rotate, Inspect, Monitor, Admin);

impl<P: PrivilegeType> Permitted<P> {
    /// Returns the app as last committed. Fails with `42501` unless `current_user` has the privilege on it.
    pub fn check(name: &str) -> Result<Self> {
        let app = App::get(name)?;
        require(&app, P::PRIVILEGE)?;
        Ok(Self(app, PhantomData))
    }

    /// Returns the app, or `None` if it is gone or `current_user` lacks the privilege. It is for views, which must
    /// raise no error in those cases.
    pub fn if_held(name: &str) -> Result<Option<Self>> {
        let Some(app) = App::get_if_exists(name)? else { return Ok(None) };
        Ok(grant::caller_has(app.id, P::PRIVILEGE)?.then_some(Self(app, PhantomData)))
    }

    /// Checks the privilege again on the app as it was read under a lock. It may have been taken away during the wait.
    pub fn check_again(&self, locked: &App) -> Result<()> {
        require(locked, P::PRIVILEGE)
    }
}

impl<P> Deref for Permitted<P> {
    type Target = App;

    fn deref(&self) -> &App {
        &self.0
    }
}

fn require(app: &App, privilege: Privilege) -> Result<()> {
    if grant::caller_has(app.id, privilege)? {
        return Ok(());
    }
    let (user, privilege) = (role::name(role::current_user()), privilege.name());
    Err(Error::denied(format!("permission denied for app {}", quoted(&app.name)))
        .detail(format!("Role {} does not have the {privilege} privilege.", quoted(&user)))
        .hint(
            "Make this call from a SECURITY DEFINER function whose owner has the privilege, or as a separate role that \
             has it. An admin of the app gives it with jwt.grant(), but never to the role that serves requests.",
        ))
}

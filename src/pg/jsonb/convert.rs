//! Converts the matches of a `jsonpath` to a SQL type that is known only at call time.

use std::marker::PhantomData;

use pgrx::PgMemoryContexts;
use pgrx::pg_sys::{self, Datum, Oid};

use super::Jsonb;
use super::target::{Target, Unfit};
use crate::jsonb::{Container, Node, ReadError};
use crate::pg::arguments::{Arguments, Declared, Parameter};
use crate::pg::datum::{ToSql, sql_types, values_and_nulls};
use crate::pg::error::{Error, Result};
use crate::pg::size_limit::Layout;
use crate::pg::{backend, encoding, safe};

/// An `anycompatible` argument or result, with its actual type.
#[derive(Clone, Copy)]
pub struct AnyValue<'a> {
    sql_type: Oid,
    datum: Option<Datum>,
    /// The call's memory context, which lasts for `'a`.
    memory: pg_sys::MemoryContext,
    call: PhantomData<&'a ()>,
}

sql_types!(ANYCOMPATIBLEOID: AnyValue<'_>;);

impl<'a> Parameter<'a> for AnyValue<'a> {
    unsafe fn take(arguments: &mut Arguments<'a>, name: &str) -> Result<Self> {
        let sql_type = arguments.next_type().ok_or_else(|| Error::bad_argument(format!("{name} has no known type")))?;
        let memory = PgMemoryContexts::CurrentMemoryContext.value();
        // SAFETY: the argument has this type, whose length in the catalog is -1 for a varlena.
        let datum = unsafe {
            let layout = if pg_sys::get_typlen(sql_type) == -1 { Layout::Varlena } else { Layout::Fixed };
            arguments.next_datum(layout, name)?
        };
        Ok(Self { sql_type, datum, memory, call: PhantomData })
    }

    fn declare(name: &'static str, declared: &mut Declared) {
        declared.push((name, pg_sys::ANYCOMPATIBLEOID));
    }
}

// SAFETY: a function's `anycompatible` result has the type of its `anycompatible` argument.
unsafe impl ToSql for AnyValue<'_> {
    fn to_datum(&self) -> Result<Option<Datum>> {
        Ok(self.datum)
    }
}

impl AnyValue<'_> {
    /// Converts an array of `jsonpath` matches to this value's type. Returns this value itself if there is no match, or
    /// only a JSON null. Errors name the `path`, and never a value.
    pub fn replaced_by(self, matches: Jsonb, path: &str) -> Result<Self> {
        let Node::Array(matches) = matches.root() else { return Err(ReadError::Damaged.into()) };
        if matches.count() == 0 || matches!(matches.only_element(), Some(Node::Null)) {
            return Ok(self);
        }
        let wanted = self.type_name();
        let unfit = Unfit(format!("the claim at path {path} is not of type {wanted}"));
        // SAFETY: the context lasts as long as `self`.
        let mut target = unsafe { Target::new(self.sql_type, self.memory, &unfit) };
        let convert = |_: &mut _| match (target.elements(), matches.only_element()) {
            (Some(elements), Some(Node::Array(items))) => array_of(items, elements, target).map(Some),
            (Some(elements), _) => array_of(matches, elements, target).map(Some),
            (None, Some(only)) => target.convert(only),
            (None, None) => Err(Error::bad_argument(format!("path {path} matches more than one claim"))
                .hint(format!("To get them all, ask for an array: NULL::{wanted}[]."))),
        };
        // SAFETY: the context lasts as long as `self`.
        let datum = unsafe { PgMemoryContexts::For(self.memory).switch_to(convert) }?;
        Ok(Self { datum, ..self })
    }

    fn type_name(self) -> String {
        encoding::readable(&safe::format_type_be(self.sql_type).unwrap_or_default())
    }
}

fn array_of(items: Container, mut elements: Target, mut whole: Target) -> Result<Datum> {
    let mut datums = vec![];
    for item in items.elements() {
        backend::check_for_interrupts();
        datums.push(elements.convert(item)?);
    }
    let ((mut values, mut nulls), mut count) = (values_and_nulls(&datums), datums.len() as i32);
    let (element, mut length, mut by_value, mut align) = (elements.sql_type(), 0, false, 0);
    // SAFETY: the datums have the element type, and there are `count` of them in the one dimension.
    unsafe {
        pg_sys::get_typlenbyvalalign(element, &mut length, &mut by_value, &mut align);
        let (values, nulls, length) = (values.as_mut_ptr(), nulls.as_mut_ptr(), length.into());
        let array = pg_sys::construct_md_array(values, nulls, 1, &mut count, &mut 1, element, length, by_value, align);
        whole.check_domain(Some(array.into()));
        Ok(array.into())
    }
}

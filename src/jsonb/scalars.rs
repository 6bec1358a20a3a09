//! The parts of a `jsonb` that only the server can convert: text in the database's encoding, and `numeric`.

use std::borrow::Cow;

/// Converts strings and numbers between JSON and their stored form.
pub trait Scalars {
    /// Gives `None` if the bytes have no UTF-8 form.
    fn read_string(stored: &[u8]) -> Option<Cow<'_, str>>;
    /// Gives `None` if the database's `text` cannot hold the string.
    fn store_string(text: &str) -> Option<Cow<'_, [u8]>>;
    /// Gives a stored number's text, or `None` if the bytes are not a number.
    fn read_number(stored: &[u8]) -> Option<String>;
    /// Appends the stored form of a JSON number. Gives `None` if `numeric` cannot hold it.
    fn store_number(text: &str, out: &mut Vec<u8>) -> Option<()>;
}

/// Stores strings and numbers as their UTF-8 text, so that containers can be tested and fuzzed with no server.
pub struct TextScalars;

impl Scalars for TextScalars {
    fn read_string(stored: &[u8]) -> Option<Cow<'_, str>> {
        str::from_utf8(stored).ok().map(Into::into)
    }

    fn store_string(text: &str) -> Option<Cow<'_, [u8]>> {
        (!text.contains('\0')).then(|| text.as_bytes().into())
    }

    fn read_number(stored: &[u8]) -> Option<String> {
        Self::read_string(stored).map(Into::into)
    }

    fn store_number(text: &str, out: &mut Vec<u8>) -> Option<()> {
        out.extend_from_slice(text.as_bytes());
        Some(())
    }
}

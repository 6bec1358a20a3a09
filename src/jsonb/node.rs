//! Walking a stored `jsonb` without copying it. Bytes that do not follow the format give [`Node::Damaged`], never a
//! panic.

use super::format::*;

/// One value inside a `jsonb`. A string or a number is still in its stored form.
#[derive(Clone, Copy)]
pub enum Node<'a> {
    Null,
    Bool(bool),
    String(&'a [u8]),
    Number(&'a [u8]),
    Array(Container<'a>),
    Object(Container<'a>),
    Damaged,
}

/// An array or an object, which has room for its header and all its entries.
#[derive(Clone, Copy)]
pub struct Container<'a> {
    bytes: &'a [u8],
    header: u32,
}

/// An entry's type, and its bytes unless they lie outside the container.
type Child<'a> = (u32, Option<&'a [u8]>);

impl<'a> Node<'a> {
    /// Reads a whole `jsonb`, from the bytes after its length word.
    pub fn root(bytes: &'a [u8]) -> Self {
        match Self::container(bytes) {
            Self::Array(lone) if lone.header & JB_FSCALAR != 0 => lone.only_element().unwrap_or(Self::Damaged),
            other => other,
        }
    }

    /// Copies the value into a `jsonb` of its own. `None` if it is damaged.
    pub fn to_root(self) -> Option<Vec<u8>> {
        let (kind, bytes): (u32, &[u8]) = match self {
            Self::Null => (JENTRY_ISNULL, &[]),
            Self::Bool(false) => (JENTRY_ISBOOL_FALSE, &[]),
            Self::Bool(true) => (JENTRY_ISBOOL_TRUE, &[]),
            Self::String(bytes) => (JENTRY_ISSTRING, bytes),
            Self::Number(bytes) => (JENTRY_ISNUMERIC, bytes),
            Self::Array(container) | Self::Object(container) => return Some(container.bytes.into()),
            Self::Damaged => return None,
        };
        let (header, entry) = (JB_FARRAY | JB_FSCALAR | 1, kind | JENTRY_HAS_OFF | bytes.len() as u32);
        Some([&header.to_ne_bytes(), &entry.to_ne_bytes(), bytes].concat())
    }

    fn container(bytes: &'a [u8]) -> Self {
        let Some(&header) = bytes.first_chunk() else { return Self::Damaged };
        let container = Container { bytes, header: u32::from_ne_bytes(header) };
        match container.header & (JB_FARRAY | JB_FOBJECT) {
            _ if container.data_start() > bytes.len() => Self::Damaged,
            JB_FARRAY => Self::Array(container),
            JB_FOBJECT => Self::Object(container),
            _ => Self::Damaged,
        }
    }

    fn of(child: Child<'a>) -> Self {
        match child {
            (JENTRY_ISNULL, _) => Self::Null,
            (JENTRY_ISBOOL_FALSE, _) => Self::Bool(false),
            (JENTRY_ISBOOL_TRUE, _) => Self::Bool(true),
            (JENTRY_ISSTRING, Some(bytes)) => Self::String(bytes),
            (JENTRY_ISNUMERIC, Some(bytes)) => Self::Number(bytes),
            (JENTRY_ISCONTAINER, Some(bytes)) => Self::container(bytes),
            _ => Self::Damaged,
        }
    }
}

impl<'a> Container<'a> {
    /// The number of an array's elements, or of an object's members.
    pub fn count(self) -> usize {
        (self.header & JB_CMASK) as usize
    }

    /// The elements of an array.
    pub fn elements(self) -> impl Iterator<Item = Node<'a>> {
        self.children().map(Node::of)
    }

    /// The element of an array that has exactly one.
    pub fn only_element(self) -> Option<Node<'a>> {
        self.elements().next().filter(|_| self.count() == 1)
    }

    /// The names and values of an object.
    pub fn members(self) -> impl Iterator<Item = (Node<'a>, Node<'a>)> {
        self.elements().zip(self.children().skip(self.count()).map(Node::of))
    }

    /// The value of an object's member, by its name in the database's encoding.
    pub fn member(self, name: &[u8]) -> Option<Node<'a>> {
        let index = self.children().take(self.count()).position(|child| child == (JENTRY_ISSTRING, Some(name)))?;
        self.children().nth(self.count() + index).map(Node::of)
    }

    fn data_start(self) -> usize {
        let entries = if self.header & JB_FOBJECT == 0 { self.count() } else { 2 * self.count() };
        4 + 4 * entries
    }

    fn children(self) -> impl Iterator<Item = Child<'a>> {
        let (words, data) = self.bytes.split_at(self.data_start());
        let mut end = 0;
        words.as_chunks().0[1..].iter().map(move |&word| {
            let entry = u32::from_ne_bytes(word);
            let (kind, size, start) = (entry & JENTRY_TYPEMASK, (entry & JENTRY_OFFLENMASK) as usize, end);
            end = if entry & JENTRY_HAS_OFF == 0 { start + size } else { size };
            let is_aligned = matches!(kind, JENTRY_ISNUMERIC | JENTRY_ISCONTAINER);
            (kind, data.get(if is_aligned { start.next_multiple_of(4) } else { start }..end))
        })
    }
}

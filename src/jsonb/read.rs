//! From `jsonb` to the JSON tree.

use std::borrow::Cow;
use std::marker::PhantomData;

use super::node::{Container, Node};
use super::scalars::Scalars;
use crate::jose::json::{Json, MAX_DEPTH, Object};

/// Signing adds up to so many registered claims to the outermost object.
const ADDED_BY_SIGNING: usize = 5;

/// Why a `jsonb` gives no JSON tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadError {
    TooLarge,
    /// It nests deeper than [`MAX_DEPTH`].
    TooDeep,
    NotUtf8,
    Damaged,
}

/// Reads values up to a limit on their total size. A few bytes of `jsonb` can be a number with 100,000 digits.
pub struct Reader<S> {
    /// How many more bytes may be read. Each element and member also counts as one.
    room: usize,
    scalars: PhantomData<S>,
}

impl<S: Scalars> Reader<S> {
    pub fn with_limit(bytes: usize) -> Self {
        Self { room: bytes, scalars: PhantomData }
    }

    /// Reads an object that lies inside `depth` containers.
    pub fn object<'a>(&mut self, object: Container<'a>, depth: usize) -> Result<Object<'a>, ReadError> {
        self.enter(object, depth)?;
        let mut members = Vec::with_capacity(object.count() + if depth == 0 { ADDED_BY_SIGNING } else { 0 });
        for (name, value) in object.members() {
            let Node::String(name) = name else { return Err(ReadError::Damaged) };
            members.push((self.string(name)?, self.value(value, depth + 1)?));
        }
        Ok(Object(members))
    }

    /// Reads a value that lies inside `depth` containers.
    pub fn value<'a>(&mut self, node: Node<'a>, depth: usize) -> Result<Json<'a>, ReadError> {
        Ok(match node {
            Node::Null => Json::Null,
            Node::Bool(truth) => Json::Bool(truth),
            Node::String(stored) => Json::String(self.string(stored)?),
            Node::Number(stored) => {
                let digits = S::read_number(stored).ok_or(ReadError::Damaged)?;
                self.spend(digits.len())?;
                Json::Number(digits.into())
            }
            Node::Array(array) => {
                self.enter(array, depth)?;
                Json::Array(array.elements().map(|item| self.value(item, depth + 1)).collect::<Result<_, _>>()?)
            }
            Node::Object(object) => Json::Object(self.object(object, depth)?),
            Node::Damaged => return Err(ReadError::Damaged),
        })
    }

    fn enter(&mut self, container: Container, depth: usize) -> Result<(), ReadError> {
        if depth < MAX_DEPTH { self.spend(container.count()) } else { Err(ReadError::TooDeep) }
    }

    fn string<'a>(&mut self, stored: &'a [u8]) -> Result<Cow<'a, str>, ReadError> {
        self.spend(stored.len())?;
        S::read_string(stored).ok_or(ReadError::NotUtf8)
    }

    fn spend(&mut self, bytes: usize) -> Result<(), ReadError> {
        self.room = self.room.checked_sub(bytes).ok_or(ReadError::TooLarge)?;
        Ok(())
    }
}

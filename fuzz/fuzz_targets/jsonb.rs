//! The `jsonb` reader survives any bytes, and reads back whatever the builder makes.

#![no_main]

use pg_jwt_keys::jose::json::{Json, Object};
use pg_jwt_keys::jsonb::{Node, Reader, TextScalars, build};

fn read(bytes: &[u8]) -> Option<Json<'_>> {
    Reader::<TextScalars>::with_limit(1 << 20).value(Node::root(bytes), 0).ok()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let whole = read(data);
    if let Node::Object(object) = Node::root(data) {
        _ = object.member(b"a").and_then(Node::to_root);
    }
    if let Some(copy) = Node::root(data).to_root() {
        assert_eq!(read(&copy), whole);
    }

    let Ok(claims) = Object::parse(data) else { return };
    if let Ok(stored) = build::<TextScalars>(&claims) {
        assert_eq!(read(&stored), Some(Json::Object(claims)));
    }
});

//! The stored form of `jsonb`, with no server. `tests/tokens/test_verifying.py` compares it with a server's, numbers
//! included.

use pg_jwt_keys::jose::json::{Json, MAX_DEPTH, Object};
use pg_jwt_keys::jsonb::{BuildError, Node, ReadError, Reader, TextScalars, build};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

fn built(text: &str) -> Result<Vec<u8>, BuildError> {
    build::<TextScalars>(&Object::parse(text.as_bytes()).unwrap())
}

fn read(bytes: &[u8], limit: usize) -> Result<Json<'_>, ReadError> {
    Reader::<TextScalars>::with_limit(limit).value(Node::root(bytes), 0)
}

fn random_json(rng: &mut StdRng, depth: usize) -> String {
    let count = if rng.random_bool(0.1) { rng.random_range(30..70) } else { rng.random_range(0..4) };
    match rng.random_range(if depth == 0 { 5..6 } else { 0..if depth < 3 { 6 } else { 4 } }) {
        0 => "null".into(),
        1 => rng.random::<bool>().to_string(),
        2 => rng.random_range(-999..999).to_string(),
        3 => format!("\"{}\"", "é".repeat(count)),
        4 => format!("[{}]", (0..count).map(|_| random_json(rng, depth + 1)).collect::<Vec<_>>().join(",")),
        _ => {
            let members: Vec<_> =
                (0..count).map(|name| format!("\"{name}\":{}", random_json(rng, depth + 1))).collect();
            format!("{{{}}}", members.join(","))
        }
    }
}

/// The bytes are PostgreSQL's, through `CREATE CAST (jsonb AS bytea) WITHOUT FUNCTION`.
#[cfg(target_endian = "little")]
#[test]
fn objects_have_the_bytes_that_postgresql_gives_them() {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let nested = "0200002001000080020000000200000020000050616262c3a900000003000040000000b0000000400d000050\
                  01000020010000800000002063";
    let long =
        format!("0100002001000080ac000050610000002100004001000080{}21000080{}", "01000000".repeat(31), "78".repeat(33));
    assert_eq!(hex(&built("{}").unwrap()), "00000020");
    assert_eq!(hex(&built(r#"{"bb": [true, null, {"c": false}], "a": "é"}"#).unwrap()), nested);
    assert_eq!(hex(&built(&format!(r#"{{"a": [{}]}}"#, [r#""x""#; 33].join(","))).unwrap()), long);
    assert_eq!(hex(&Node::String(b"x").to_root().unwrap()), "010000500100008078");
}

#[test]
fn what_is_built_reads_back_the_same_whole_or_member_by_member() {
    for seed in 0..500 {
        let text = random_json(&mut StdRng::seed_from_u64(seed), 0);
        let (object, bytes) = (Object::parse(text.as_bytes()).unwrap(), built(&text).unwrap());
        assert_eq!(read(&bytes, text.len()), Ok(Json::Object(object.clone())), "{text}");
        let Node::Object(stored) = Node::root(&bytes) else { panic!("{text}") };
        assert!(stored.member(b"absent").is_none());
        for (name, value) in &object.0 {
            let member = stored.member(name.as_bytes()).and_then(Node::to_root).unwrap();
            assert_eq!(read(&member, text.len()).as_ref(), Ok(value), "{name} in {text}");
        }
    }
}

#[test]
fn changed_bytes_give_an_error_or_another_value_and_bytes_cut_short_are_damaged() {
    for seed in 0..2000 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut bytes = built(&format!(r#"{{"a": {}, "z": "last"}}"#, random_json(rng, 1))).unwrap();
        let position = rng.random_range(0..bytes.len());
        assert_eq!(read(&bytes[..position], usize::MAX), Err(ReadError::Damaged));
        bytes[position] = rng.random();
        _ = read(&bytes, usize::MAX);
    }
}

#[test]
fn a_reader_stops_at_its_limits_on_size_and_depth() {
    // One member, one byte of its name, and three of its value.
    let bytes = built(r#"{"a": "xyz"}"#).unwrap();
    assert!(read(&bytes, 5).is_ok());
    assert_eq!(read(&bytes, 4), Err(ReadError::TooLarge));

    let nested = |levels| {
        let arrays = (2..levels).fold(Json::Array(vec![]), |inner, _| Json::Array(vec![inner]));
        build::<TextScalars>(&Object(vec![("a".into(), arrays)])).unwrap()
    };
    assert!(read(&nested(MAX_DEPTH), usize::MAX).is_ok());
    assert_eq!(read(&nested(MAX_DEPTH + 1), usize::MAX), Err(ReadError::TooDeep));
}

#[test]
fn a_nul_is_refused_in_a_name_and_in_a_string() {
    assert_eq!(built(r#"{"\u0000": 1}"#), Err(BuildError::Nul));
    assert_eq!(built(r#"{"a": ["\u0000"]}"#), Err(BuildError::Nul));
}

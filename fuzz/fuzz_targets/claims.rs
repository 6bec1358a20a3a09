//! The claim reader: it agrees with `serde_json`, reads back what it writes, and minting survives whatever it read.

#![no_main]

use pg_jwt_keys::jose::engine::Signer;
use pg_jwt_keys::jose::json::Object;
use pg_jwt_keys::jose::keys::Key;
use pg_jwt_keys::jose::mint::{Issuer, Request, Source, mint};
use pg_jwt_keys::jose::{Interval, Timestamp};
use serde_json::Value;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Ok(claims) = Object::parse(data) else { return };
    let mut written = vec![];
    claims.write(&mut written);
    assert_eq!(Object::parse(&written).as_ref(), Ok(&claims));
    if let Ok(expected) = serde_json::from_slice::<Value>(data) {
        assert_eq!(serde_json::from_slice::<Value>(&written).unwrap(), expected);
    }

    let issuer = Issuer {
        signer: &Signer::new(&Key::from_secret(&[7; 32], None).unwrap()).unwrap(),
        kid: None,
        name: Some("a"),
        aliases: &[],
        audience: Some("a"),
        lifetime: Interval::seconds(60),
        latest_expiry: Timestamp::MAX,
        subject_revoked_at: None,
        keeps_iat: false,
        source: Source::Caller,
    };
    _ = mint(Request { headers: claims.clone(), claims, expires_in: None }, &issuer, Timestamp(1_800_000_000_000_000));
});

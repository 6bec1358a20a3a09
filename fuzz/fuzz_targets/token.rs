//! The token reader: on the input as a token, and on the input as `header \n payload` under a good signature.

#![no_main]

use std::sync::LazyLock;

use pg_jwt_keys::jose::Timestamp;
use pg_jwt_keys::jose::claims::{Claims, Expected};
use pg_jwt_keys::jose::compact::{self, Unverified};
use pg_jwt_keys::jose::engine::{Signer, Verifier};
use pg_jwt_keys::jose::identity::Identity;
use pg_jwt_keys::jose::keys::Key;

static KEY: LazyLock<Key> = LazyLock::new(|| Key::from_secret(&[7; 32], None).unwrap());

/// `None` unless the signature holds.
fn read(token: &[u8]) -> Option<()> {
    let unverified = Unverified::decode(compact::trim(token).ok()?).ok()?;
    let header = unverified.header().ok()?;
    let signed = unverified.verify(&header, &Verifier::new(&KEY).unwrap()).ok()?;
    if let Ok(claims) = Claims::of(&signed)
        && let Ok((validity, registered)) = claims.validity(&header)
    {
        Identity::of(&signed, &header, &registered, false);
        let (now, name) = (Timestamp(1_800_000_000_000_000), Some("a"));
        let expected = Expected {
            now,
            alive_at: now,
            leeway: 5,
            issuer: name,
            issuer_aliases: &[],
            audience: name,
            audience_aliases: &[],
            typ: name,
        };
        _ = validity.check(&expected);
    }
    Some(())
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    assert!(read(data).is_none(), "a token verified that the key never signed");
    if let Some(cut) = data.iter().position(|&byte| byte == b'\n') {
        read(compact::sign(&data[..cut], &data[cut + 1..], &Signer::new(&KEY).unwrap()).unwrap().as_bytes());
    }
});

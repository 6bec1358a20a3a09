//! Seeded properties of tokens and keys, with no server.

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use pg_jwt_keys::jose::claims::Claims;
use pg_jwt_keys::jose::compact::Unverified;
use pg_jwt_keys::jose::engine::{Signer, Verifier};
use pg_jwt_keys::jose::identity::{Identity, new_id, session_revocation_id, token_revocation_id};
use pg_jwt_keys::jose::json::{Json, JsonError, Object};
use pg_jwt_keys::jose::keys::{Key, read_key};
use pg_jwt_keys::jose::lineage::Credential;
use pg_jwt_keys::jose::mint::{Issuer, Request, Source, mint};
use pg_jwt_keys::jose::{Algorithm, Interval, SECOND, Timestamp};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

const NOW: Timestamp = Timestamp(1_800_000_000 * SECOND);

fn generate(algorithm: Algorithm) -> Key {
    Key::generate(algorithm, 2048, &|| {}).unwrap()
}

fn issuer(signer: &Signer) -> Issuer<'_> {
    Issuer {
        signer,
        kid: Some("k"),
        name: None,
        aliases: &[],
        audience: None,
        lifetime: Interval::seconds(60),
        latest_expiry: Timestamp::MAX,
        subject_revoked_at: None,
        keeps_iat: false,
        source: Source::Caller,
    }
}

fn token(signer: &Signer, claims: &str, now: Timestamp, is_subject_revoked: bool) -> String {
    let request =
        Request { claims: Object::parse(claims.as_bytes()).unwrap(), headers: Object::default(), expires_in: None };
    let subject_revoked_at = is_subject_revoked.then(|| now.plus(-1));
    mint(request, &Issuer { subject_revoked_at, ..issuer(signer) }, now).unwrap().token
}

fn identity(token: &[u8], verifier: &Verifier, foreign: bool) -> Option<Identity> {
    let unverified = Unverified::decode(token).ok()?;
    let header = unverified.header().ok()?;
    let signed = unverified.verify(&header, verifier).ok()?;
    let claims = Claims::of(&signed).unwrap();
    Some(Identity::of(&signed, &header, &claims.validity(&header).unwrap().1, foreign))
}

#[test]
fn no_change_to_a_token_verifies() {
    let mut rng = StdRng::seed_from_u64(1);
    for algorithm in Algorithm::ALL {
        let key = generate(algorithm);
        let verifier = Verifier::new(&key).unwrap();
        let good = token(&Signer::new(&key).unwrap(), r#"{"sub": "u1", "admin": false}"#, NOW, false).into_bytes();
        assert!(identity(&good, &verifier, false).is_some());
        for _ in 0..500 {
            let mut changed = good.clone();
            let (at, byte) = (rng.random_range(0..good.len()), b"AQgw09-_.= +/"[rng.random_range(0..13)]);
            match rng.random_range(0..5) {
                0 => changed[at] ^= 1 << rng.random_range(0..8),
                1 => changed[at] = byte,
                2 => changed.insert(at, byte),
                3 => _ = changed.remove(at),
                _ => changed.truncate(at),
            }
            let verifies = identity(&changed, &verifier, false).is_some();
            assert_eq!(verifies, changed == good, "{algorithm}: {}", changed.escape_ascii());
        }
    }
}

#[test]
fn a_token_is_placed_at_the_very_microsecond_of_its_minting_unless_it_is_foreign() {
    let key = generate(Algorithm::HS256);
    let (signer, verifier) = (Signer::new(&key).unwrap(), Verifier::new(&key).unwrap());
    // A time-ordered jti of the caller's own, from a clock that is ahead within the same second.
    let ahead = format!(
        r#"{{"jti": "{}"}}"#,
        uuid::Builder::from_unix_timestamp_millis(1_800_000_000_999, &[0; 10]).into_uuid()
    );
    for micros in (0..2000).chain([SECOND - 1]) {
        for (claims, is_subject_revoked) in [("{}", false), (r#"{"jti": "mine"}"#, true), (&ahead, false)] {
            let token = token(&signer, claims, NOW.plus(micros), is_subject_revoked);
            let issued_at = |foreign| identity(token.as_bytes(), &verifier, foreign).unwrap().issued_at;
            assert_eq!((issued_at(false), issued_at(true)), (NOW.plus(micros), NOW));
        }
    }
}

#[test]
fn coordinates_scalars_and_signature_halves_keep_their_leading_zeros() {
    let mut unseen = vec!["x", "y", "d", "r", "s"];
    while !unseen.is_empty() {
        let key = generate(Algorithm::ES256);
        let text = key.private_jwk("k").unwrap();
        let jwk = Object::parse(&text).unwrap();
        let member = |name| URL_SAFE_NO_PAD.decode(jwk.get(name).and_then(Json::as_str).unwrap()).unwrap();
        let signature = Signer::new(&key).unwrap().sign(b"message").unwrap();
        let (r, s) = signature.split_at(32);
        for (name, number) in [("x", &member("x")[..]), ("y", &member("y")), ("d", &member("d")), ("r", r), ("s", s)] {
            assert_eq!(number.len(), 32, "{name}");
            if number[0] == 0 {
                unseen.retain(|&other| other != name);
                assert_eq!(read_key(str::from_utf8(&text).unwrap(), None, None).unwrap().key.secret(), key.secret());
            }
        }
    }
}

#[test]
fn names_that_serde_json_uses_for_itself_are_ordinary_names() {
    for name in ["$serde_json::private::Number", "$serde_json::private::RawValue", "\\u0024serde_json::private::Number"]
    {
        let text = format!(r#"{{"exp": {{"{name}": "1"}}, "n": 1.50}}"#);
        let json = Object::parse(text.as_bytes()).unwrap();
        let inner = Object(vec![(name.replace("\\u0024", "$").into(), Json::string("1"))]);
        assert_eq!((json.get("exp"), json.get("n")), (Some(&Json::Object(inner)), Some(&Json::Number("1.50".into()))));
    }
}

#[test]
fn json_nests_64_levels_and_no_more_and_brackets_in_strings_do_not_count() {
    let nested = |depth: usize| format!(r#"{{"a":{}{}}}"#, "[".repeat(depth - 1) + "1.5", "]".repeat(depth - 1));
    assert!(Object::parse(nested(64).as_bytes()).is_ok());
    for depth in [65, 100_000] {
        assert_eq!(Object::parse(nested(depth).as_bytes()), Err(JsonError::TooDeep));
    }
    assert!(Object::parse(format!(r#"{{"a":["\\", "\"{}"]}}"#, "[".repeat(500)).as_bytes()).is_ok());
}

/// A session and its first token are made in the same microsecond, and so their ids differ in few bits.
#[test]
fn every_access_token_is_tied_to_its_session() {
    let key = Key::from_secret(&[7; 32], None).unwrap();
    let (signer, verifier) = (Signer::new(&key).unwrap(), Verifier::new(&key).unwrap());
    for _ in 0..200_000 {
        let sid = new_id(NOW);
        let request = Request { claims: Object::default(), headers: Object::default(), expires_in: None };
        let token = mint(request, &Issuer { source: Source::Session(sid), ..issuer(&signer) }, NOW).unwrap().token;
        let identity = identity(token.as_bytes(), &verifier, false).unwrap();
        assert_eq!(identity.lineage.credential, Some(Credential::Session(session_revocation_id(sid))));
        assert_ne!(identity.token, token_revocation_id(&sid.to_string()));
    }
}

//! Valid keys with one member or one DER field changed: whatever a reader makes of them, it must not panic.
//!
//! Flipping bytes seldom gets past a length or a checksum, so this changes a value and then encodes it correctly.
//! `make fuzz` runs it for longer, through FUZZ_SECONDS and FUZZ_SEED.

use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use pg_jwt_keys::jose::engine::{Signer, Verifier};
use pg_jwt_keys::jose::json::{Json, Object};
use pg_jwt_keys::jose::keys::{DefaultAlgorithm, KeyError, NamedKey, is_public_key, read_key, read_keystore, read_set};
use pkcs8::der::asn1::AnyRef;
use pkcs8::der::{Decode, Encode, Length, Reader, SliceReader};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const QUICK_ROUNDS: usize = 4000;
/// Made by `openssl genpkey` for this test, and kept so that a seed always gives the same rounds.
const KEYS: [&str; 6] = [
    include_str!("keys/rsa.pem"),
    include_str!("keys/rsa-e3.pem"),
    include_str!("keys/rsa-pss-sha512.pem"),
    include_str!("keys/p256.pem"),
    include_str!("keys/p521-explicit.pem"),
    include_str!("keys/ed25519.pem"),
];
/// Likewise, with the seed alone and with the expanded key too. An OpenSSL before 3.5 cannot write them in other forms.
const ML_DSA_KEYS: [&str; 2] = [include_str!("keys/ml-dsa-44-seed.pem"), include_str!("keys/ml-dsa-65-both.pem")];
const WRITE: [&str; 8] = [
    "pkey -outform DER",
    "pkey -outform DER -pubout",
    "pkcs8 -topk8 -nocrypt -outform DER",
    "pkcs8 -topk8 -passout pass:x -iter 2 -outform DER",
    "pkcs8 -topk8 -passout pass:x -scrypt -scrypt_N 2 -scrypt_r 1 -scrypt_p 1 -outform DER",
    "req -x509 -key /dev/stdin -subj /CN=t -outform DER",
    // With no MAC, a change gets past the first check.
    "pkcs12 -export -nocerts -passout pass:x -iter 2 -nomac",
    "pkcs12 -export -nocerts -passout pass:x -nomac -keypbe NONE",
];

fn openssl(command: &str, input: &str) -> Vec<u8> {
    let script = format!("printf %s \"$0\" | openssl {command}");
    let output = Command::new("sh").args(["-c", &script, input]).output().unwrap();
    assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Counts stay small or become absurd, so that no round spends its time deriving a key.
fn changed(value: &[u8], others: &[Vec<u8>], rng: &mut StdRng) -> Vec<u8> {
    let mut bytes = value.to_vec();
    match rng.random_range(0..9) {
        0 => bytes.clear(),
        1 => bytes = vec![*[0, 1, 2, 3, 0x7f, 0x80, 0xff].choose(rng).unwrap()],
        2 => bytes.fill(0),
        3 => bytes.fill(0xff),
        4 => bytes.truncate(rng.random_range(0..=value.len())),
        5 => bytes.extend(vec![rng.random::<u8>(); *[5, 64, 1100].choose(rng).unwrap()]),
        6 => bytes.insert(0, 0),
        7 => bytes.clone_from(others.choose(rng).unwrap()),
        _ => bytes.last_mut().into_iter().for_each(|last| *last ^= 1 << rng.random_range(0..2)),
    }
    bytes
}

/// The tags and contents of the values in some bytes, if they are DER.
fn values(bytes: &[u8]) -> Option<Vec<(u8, Vec<u8>)>> {
    let mut reader = SliceReader::new(bytes).ok().filter(|_| !bytes.is_empty())?;
    let mut next = || (!reader.is_finished()).then(|| reader.tlv_bytes().ok());
    std::iter::from_fn(&mut next).map(|tlv| Some((tlv?[0], AnyRef::from_der(tlv?).ok()?.value().into()))).collect()
}

/// Goes down into one value, strings that hold DER included, and changes something there.
fn mutate_der(bytes: &[u8], rng: &mut StdRng) -> Option<Vec<u8>> {
    let mut all = values(bytes)?;
    let contents: Vec<_> = all.iter().map(|(_, content)| content.clone()).collect();
    let place = rng.random_range(0..all.len());
    let (tag, content) = &mut all[place];
    // A BIT STRING starts with its count of unused bits.
    let (prefix, inner) = content.split_at(usize::from(*tag == 3).min(content.len()));
    match (mutate_der(inner, rng).filter(|_| rng.random_bool(0.95)), rng.random_range(0..10)) {
        (Some(deeper), _) => *content = [prefix, &deeper].concat(),
        (None, 0) => _ = all.remove(place),
        (None, 1) => all.insert(place, all[place].clone()),
        (None, 2) => *tag = *[2, 3, 4, 5, 6, 0x30, 0x80, 0xa0, 0xa1].choose(rng).unwrap(),
        (None, _) => *content = changed(content, &contents, rng),
    }
    let encode = |(tag, content): (u8, Vec<u8>)| {
        [vec![tag], Length::try_from(content.len()).unwrap().to_der().unwrap(), content].concat()
    };
    Some(all.into_iter().flat_map(encode).collect())
}

fn mutate_jwk(jwk: &[u8], rng: &mut StdRng) -> Vec<u8> {
    let Object(mut members) = Object::parse(jwk).unwrap();
    if rng.random_bool(0.5) {
        members.retain(|(name, _)| !["p", "q", "dp", "dq", "qi"].contains(&name.as_ref()));
    }
    let decoded = |value: &Json| value.as_str().and_then(|text| URL_SAFE_NO_PAD.decode(text).ok()).unwrap_or_default();
    let others: Vec<_> = members.iter().map(|(_, value)| decoded(value)).collect();
    for _ in 0..rng.random_range(1..3) {
        let place = rng.random_range(0..members.len());
        match rng.random_range(0..12) {
            0 => _ = members.remove(place),
            1 => members[place].1 = [Json::Null, Json::integer(1), Json::Array(vec![])].choose(rng).unwrap().clone(),
            _ => {
                members[place].1 =
                    Json::string(URL_SAFE_NO_PAD.encode(changed(&decoded(&members[place].1), &others, rng)))
            }
        }
    }
    let mut text = vec![];
    Object(members).write(&mut text);
    text
}

fn read(input: &[u8]) -> Result<NamedKey, KeyError> {
    match read_key(input, None, Some("x")) {
        Err(KeyError::IsKeystore) => read_keystore(input, "x", None, None),
        other => other,
    }
}

/// Says whether it was read as a key, which must then be a sound one.
fn check(input: &[u8]) -> bool {
    if let Ok(jwk) = str::from_utf8(input) {
        _ = read_set(&format!("{{\"keys\": [{jwk}]}}"), DefaultAlgorithm::Usual, &|| {});
    }
    let Ok(NamedKey { key, .. }) = read(input) else { return false };
    let verifier = Verifier::new(&key).unwrap();
    if key.secret().is_some() {
        assert!(verifier.verify(b"m", &Signer::new(&key).unwrap().sign(b"m").unwrap()));
        assert_eq!(read(&key.private_jwk("k").unwrap()).unwrap().key.thumbprint(), key.thumbprint());
    } else {
        assert!(is_public_key(input), "a public key that is read must not pass for a secret");
    }
    true
}

#[test]
fn no_changed_key_makes_a_reader_panic() {
    // The readers catch panics, as a last resort. Here each counts as a fault all the same.
    static PANICS: AtomicUsize = AtomicUsize::new(0);
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        PANICS.fetch_add(1, Relaxed);
        print(panic);
    }));

    let key = |pem: &str| read(pem.as_bytes()).unwrap().key;
    let mut ders: Vec<_> = KEYS.iter().flat_map(|pem| WRITE.map(|command| openssl(command, pem))).collect();
    for pem in ML_DSA_KEYS {
        ders.extend([pem::parse(pem).unwrap().into_contents(), key(pem).public().unwrap().into()]);
    }
    let jwks: Vec<_> = KEYS.iter().chain(&ML_DSA_KEYS).map(|pem| key(pem).private_jwk("k").unwrap()).collect();
    assert!(ders.iter().all(|der| check(der)));

    let number = |name| std::env::var(name).ok().map(|value| value.parse().unwrap());
    let rng = &mut StdRng::seed_from_u64(number("FUZZ_SEED").unwrap_or(1));
    let deadline = Instant::now() + Duration::from_secs(number("FUZZ_SECONDS").unwrap_or(0));
    let (mut rounds, mut accepted) = (0, 0);
    while rounds < QUICK_ROUNDS || Instant::now() < deadline {
        let input = if rng.random_bool(0.4) {
            mutate_jwk(jwks.choose(rng).unwrap(), rng)
        } else {
            mutate_der(ders.choose(rng).unwrap(), rng).unwrap()
        };
        accepted += usize::from(check(&input));
        assert_eq!(PANICS.load(Relaxed), 0, "in base64url: {}", URL_SAFE_NO_PAD.encode(&input));
        rounds += 1;
    }
    println!("{rounds} changed keys, of which {accepted} were read");
    assert!((rounds / 50..rounds / 2).contains(&accepted));
}

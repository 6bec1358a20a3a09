//! The key readers: on the input as text, as a keystore, and as the DER inside each kind of PEM block.

#![no_main]

use base64::Engine as _;
use pg_jwt_keys::jose::keys::{DefaultAlgorithm, read_key, read_keystore, read_set};

const LABELS: [&str; 7] = [
    "PRIVATE KEY",
    "ENCRYPTED PRIVATE KEY",
    "RSA PRIVATE KEY",
    "EC PRIVATE KEY",
    "PUBLIC KEY",
    "RSA PUBLIC KEY",
    "CERTIFICATE",
];

/// A key that was read can be exported, and is the same key when it is read again.
fn read(text: &str) {
    let Ok(read) = read_key(text, None, Some("password")) else { return };
    read.key.public_jwk("kid").unwrap();
    if read.key.secret().is_some() {
        let jwk = read.key.private_jwk("kid").unwrap();
        let again = read_key(str::from_utf8(&jwk).unwrap(), None, None).unwrap();
        assert_eq!(again.key.thumbprint(), read.key.thumbprint());
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(text) = str::from_utf8(data) {
        read(text);
        _ = read_set(text, DefaultAlgorithm::Usual, &|| {});
    } else {
        _ = read_keystore(data, "password", None, None);
        let body = base64::engine::general_purpose::STANDARD.encode(data);
        LABELS.iter().for_each(|label| read(&format!("-----BEGIN {label}-----\n{body}\n-----END {label}-----")));
    }
});

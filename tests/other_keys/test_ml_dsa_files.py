"""ML-DSA keys from elsewhere: as JWKs (RFC 9964), and in PKCS#8 and SubjectPublicKeyInfo (RFC 9881)."""

import base64
import json
from datetime import datetime
from typing import Any

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from tests.support.cluster import ROOT
from tests.support.database import Database
from tests.support.tokens import ML_DSA, b64, jwk_of, ml_dsa_token, new_key, private_pem, public_pem, soon, unb64

# OpenSSL wrote this with both its seed and its expanded form.
BOTH = (ROOT / "tests/rust/keys/ml-dsa-65-both.pem").read_text()
PEM, PKCS8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
each_algorithm = pytest.mark.parametrize("algorithm", ML_DSA)


def der(tag: int, *parts: bytes) -> bytes:
    content = b"".join(parts)
    size = len(content)
    length = bytes([size]) if size < 128 else b"\x82" + size.to_bytes(2)
    assert not 128 <= size < 256
    return bytes([tag]) + length + content


def identifier(parameters: bytes = b"") -> bytes:
    """That of ML-DSA-65."""
    return der(0x30, der(6, bytes.fromhex("608648016503040312")), parameters)


def pkcs8(choice: bytes, public: bytes | None = None, parameters: bytes = b"") -> bytes:
    version, last = (b"\0", b"") if public is None else (b"\1", der(0x81, b"\0", public))
    return der(0x30, der(2, version), identifier(parameters), der(4, choice), last)


def spki(public: bytes, parameters: bytes = b"") -> bytes:
    return der(0x30, identifier(parameters), der(3, b"\0", public))


def certificate(key: Any) -> x509.Certificate:
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime(2026, 1, 1)
    return x509.CertificateBuilder(name, name, key.public_key(), 1, day, day).sign(key, None)


def public_forms(key: Any) -> list[str]:
    return [json.dumps(jwk_of(key)), public_pem(key), certificate(key).public_bytes(PEM).decode()]


@each_algorithm
def test_every_private_form_is_the_same_key_and_is_exported_as_it_came(db: Database, algorithm: str) -> None:
    key = new_key(algorithm)
    encrypted = key.private_bytes(serialization.Encoding.DER, PKCS8, serialization.BestAvailableEncryption(b"x"))
    for app, form in {"jwk": jwk_of(key, private=True), "pem": private_pem(key), "encrypted": encrypted}.items():
        db.create_app(app, algorithms=[algorithm])
        db.call("import_key", app, form, kid="k", state="current", password="x")
        signed, signature = db.sign(app=app).rsplit(".", 1)
        key.public_key().verify(unb64(signature), signed.encode())
        assert json.loads(db.call("export_key", app, "k")) == jwk_of(key, private=True, kid="k", use="sig")
        assert db.call("export_key", app, "k", "pem") == private_pem(key)
        assert db.one("SELECT public_pem FROM jwt.keys WHERE app = %s AND kid = 'k'", app) == public_pem(key)


@each_algorithm
def test_every_public_form_verifies_and_is_never_a_secret(shop: Database, algorithm: str) -> None:
    key, claims = new_key(algorithm), {"exp": soon()}
    tokens = [ml_dsa_token(key, claims), shop.call("sign_with", claims, jwk_of(key, private=True))]
    key_set = json.dumps({"keys": [jwk_of(key)]})
    for form in [*public_forms(key), key_set]:
        assert [shop.call("verify_with", token, form)["exp"] for token in tokens] == [claims["exp"]] * 2
        assert shop.fails("22023", "sign_with", {}, form).message_primary == "key has no private part"
    as_der = base64.b64decode("".join(public_pem(key).splitlines()[1:-1]))
    stray = json.dumps(jwk_of(key, d="AA"))
    for secret in [as_der, base64.b64encode(as_der), *(text.encode() for text in (*public_forms(key), key_set, stray))]:
        for call in (
            ("import_secret", "shop", secret),
            ("import_key", "shop", {"kty": "oct", "k": b64(secret)}),
            ("sign_with", {}, secret, "HS256"),
            ("verify_with", tokens[0], secret),
        ):
            assert "cannot be an HMAC secret" in str(shop.fails("22023", *call).message_primary)
    private = json.dumps(jwk_of(key, private=True)).encode()
    assert "is a private key" in str(shop.fails("22023", "sign_with", {}, private).message_primary)


def test_a_trusted_set_may_have_them_beside_other_keys(db: Database) -> None:
    db.create_app(algorithms="{}", issuer="them")
    keys = {algorithm: new_key(algorithm) for algorithm in (*ML_DSA, "ES256")}
    unfit = {
        "private key in a public key set": jwk_of(keys["ML-DSA-44"], private=True),
        "key is an encryption key, not a signing key": jwk_of(keys["ML-DSA-44"], alg="ML-KEM-768"),
        'key is for the unsupported algorithm "SLH-DSA-SHA2-128s"': jwk_of(keys["ML-DSA-44"], alg="SLH-DSA-SHA2-128s"),
    }
    entries = [jwk_of(key, kid="shared") for key in keys.values()] + list(unfit.values())
    entries[3]["priv"] = "means nothing in a key of this type"
    outcomes = db.table("trust_jwks", "shop", {"keys": entries}, "PS256")
    assert [row[1:] for row in outcomes] == [("added", None)] * 4 + [("skipped", reason) for reason in unfit]
    tokens = [ml_dsa_token(keys[algorithm], {"iss": "them", "exp": soon()}, kid="shared") for algorithm in ML_DSA]
    assert [db.reason(token) for token in tokens] == [None] * 3
    db.table("trust_jwks", "shop", {"keys": entries[1:]})
    assert [db.reason(token) for token in tokens] == ["algorithm_mismatch", None, None]


def test_the_all_zero_seed_has_the_thumbprint_that_rfc_9964_gives(shop: Database) -> None:
    key = ML_DSA["ML-DSA-44"].from_seed_bytes(bytes(32))
    assert shop.call("import_key", "shop", private_pem(key)) == "T4xl70S7MT6Zeq6r9V9fPJGVn76wfnXJ21-gyo0Gu6o"


def test_a_key_needs_its_seed_the_right_lengths_and_halves_that_belong_together(shop: Database) -> None:
    file = base64.b64decode("".join(BOTH.splitlines()[1:-1]))
    seed, expanded = file[-4068:-4036], file[-4032:]
    key, other = ML_DSA["ML-DSA-65"].from_seed_bytes(seed), ML_DSA["ML-DSA-65"].generate()
    public, jwk = key.public_key().public_bytes_raw(), jwk_of(key, private=True)
    for good in (BOTH, pkcs8(der(0x30, der(4, seed), der(4, expanded))), pkcs8(der(0x80, seed), public)):
        assert shop.call("verify_with", shop.call("sign_with", {}, good if good is BOTH else b64(good)), jwk_of(key))

    null = der(5)
    refusals: dict[str, list[Any]] = {
        "ML-DSA private key is in expanded form, with no seed": [
            pkcs8(der(4, expanded)),
            jwk | {"priv": b64(expanded)},
        ],
        "seed and expanded form of the ML-DSA private key do not match": [
            pkcs8(der(0x30, der(4, other.private_bytes_raw()), der(4, expanded))),
            pkcs8(der(0x30, der(4, seed), der(4, expanded[:-1] + bytes([expanded[-1] ^ 1])))),
            pkcs8(der(0x30, der(4, seed), der(4, expanded[:-1]))),
        ],
        "private key does not match the public key": [
            jwk | {"priv": b64(other.private_bytes_raw())},
            pkcs8(der(0x80, other.private_bytes_raw()), public),
            private_pem(key) + public_pem(other),
            private_pem(key) + certificate(new_key("ML-DSA-44")).public_bytes(PEM).decode(),
        ],
        "ML-DSA seed has 31 bytes, and must have 32": [jwk | {"priv": b64(seed[1:])}, pkcs8(der(0x80, seed[1:]))],
        "ML-DSA seed has 0 bytes, and must have 32": [jwk | {"priv": ""}],
        "ML-DSA public key has 1953 bytes, and must have 1952": [
            jwk | {"pub": b64(public + b"\0")},
            spki(public + b"\0"),
        ],
        "ML-DSA public key has 1952 bytes, and must have 2592": [jwk | {"alg": "ML-DSA-87"}],
        'JWK member "alg" is missing or invalid': [jwk | {"alg": None}, jwk | {"alg": "ES256"}],
        "key is neither a JWK nor PEM, and looks like a bare ML-DSA public key": [b64(public), public.hex()],
        'JWK member "pub" is missing or invalid': [jwk | {"pub": None}],
        "algorithm ML-DSA-65 does not fit a P-256 key": [jwk_of(new_key(), alg="ML-DSA-65")],
        "private key is damaged or incomplete": [pkcs8(der(4, seed)), pkcs8(der(0x80, seed) + null)],
        "unsupported key type or curve": [pkcs8(der(0x80, seed), parameters=null), spki(public, null)],
    }
    for message, forms in refusals.items():
        assert [shop.fails("22023", "import_key", "shop", form).message_primary for form in forms] == [message] * len(
            forms
        )
    error = shop.fails("22023", "import_key", "shop", private_pem(key), algorithm="ML-DSA-44")
    assert error.message_primary == "algorithm ML-DSA-44 does not fit an ML-DSA-65 key"

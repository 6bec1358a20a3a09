"""Keys in the files that real tools write, and as people paste them."""

import json
import textwrap
import time
from pathlib import Path
from typing import Any

import jwt
import psycopg
import pytest

from tests.support.cluster import Cluster
from tests.support.database import NO_GRACE, Database, wait_for
from tests.support.key_files import imported
from tests.support.tokens import (
    SECRET,
    b64,
    header_of,
    hs256,
    jwk_of,
    new_key,
    private_pem,
    public_pem,
    soon,
    tool,
    unb64,
)


@pytest.mark.parametrize(("kind", "algorithm"), [("rsa", "RS256"), ("ec", "ES384"), ("ed", "EdDSA")])
def test_every_form_of_a_key_is_the_same_key(shop: Database, files: Path, kind: str, algorithm: str) -> None:
    def text(suffix: str) -> str:
        return (files / f"{kind}.{suffix}").read_text()

    kid, *rest = private = imported(shop, text("pem"))
    assert rest == ["static", algorithm, text("pub")]
    for suffix in ("traditional", "bags", *(["compressed"] if kind == "ec" else [])):
        assert imported(shop, text(suffix)) == private
    assert imported(shop, text("pem") + text("crt")) == private
    for suffix in ("aes", "des3", "scrypt"):
        assert imported(shop, text(suffix), password="pässword") == private
    for suffix in ("p12", "legacy.p12"):
        assert (
            imported(shop, (files / f"{kind}.{suffix}").read_bytes(), "pässword", function="import_keystore") == private
        )
    for suffix in ("pub", "crt", *(["pkcs1.pub"] if kind == "rsa" else [])):
        assert imported(shop, text(suffix), "current") == (kid, "trusted", algorithm, text("pub"))
    assert "imported for verification only" in shop.notices[0]
    halves = ["".join(text(suffix).splitlines()[1:-1]) for suffix in ("pub", "pem")]
    for separator in "|;":
        assert imported(shop, separator.join(halves)) == private


@pytest.mark.parametrize("form", ["pem", "jwk"])
def test_a_pasted_key_is_the_same_key(shop: Database, form: str) -> None:
    key = new_key()
    text = private_pem(key) if form == "pem" else json.dumps(jwk_of(key, private=True), indent=2) + "\n"
    expected = imported(shop, private_pem(key))
    for pasted in (
        text,
        "\ufeff" + text,
        textwrap.indent(text, " \t  "),
        textwrap.indent(text, "\u00a0"),
        json.dumps(text),
        *(text.replace("\n", gap) for gap in ("\r\n", "\r", "\n\n", " ", "", "\\n", "\\r\\n")),
        *(quote + text.replace("\n", gap) + quote + "\n" for quote in "\"'`" for gap in ("\n", "\\n")),
    ):
        assert imported(shop, pasted) == expected, pasted


def test_a_jwk_keeps_its_own_kid_and_algorithm_and_needs_only_n_e_and_d(shop: Database) -> None:
    key = new_key("RS256")
    jwk = {name: value for name, value in jwk_of(key, private=True).items() if name in ("kty", "n", "e", "d")}
    canonical = json.dumps({name: jwk[name] for name in ("e", "kty", "n")}, separators=(",", ":"))
    thumbprint = b64(shop.one("SELECT sha256(%s)", canonical.encode()))
    assert imported(shop, jwk) == (thumbprint, "static", "RS256", public_pem(key))
    assert imported(shop, jwk | {"kid": "own", "alg": "PS384"})[::2] == ("own", "PS384")
    assert imported(shop, jwk | {"kid": "own"}, kid="given", algorithm="RS512")[::2] == ("given", "RS512")
    assert imported(shop, jwk_of(new_key("EdDSA"), private=True, alg="Ed25519"))[2] == "EdDSA"


def test_a_keytool_keystore_gives_the_entry_named(shop: Database, files: Path) -> None:
    store = (files / "keytool.p12").read_bytes()
    first = imported(shop, store, "changeit", "FIRST", function="import_keystore")
    assert first[::3] == imported(shop, (files / "first.crt").read_text())[::3]
    assert imported(shop, store, "changeit", "second", function="import_keystore")[1:3] == ("static", "ES256")
    for alias in (None, "third"):
        assert '"first", "second"' in (
            shop.fails("22023", "import_keystore", "shop", store, "changeit", alias).message_primary or ""
        )


def test_an_unfit_key_is_refused_with_its_cause_and_nothing_is_stored(shop: Database, files: Path) -> None:
    def text(name: str) -> str:
        return (files / name).read_text()

    ec, ed, rsa = (jwk_of(new_key(algorithm), private=True) for algorithm in ("ES256", "EdDSA", "RS256"))
    bare_rsa = {name: rsa[name] for name in ("kty", "n", "e")}
    other_d = b64(bytes(range(1, 33)))
    spki = "".join(text("rsa.pub").splitlines()[1:-1])
    before = shop.rows("SELECT * FROM jwt._key")
    cases: list[tuple[str, Any, dict[str, Any]]] = [
        ("needs a password", text("ec.aes"), {}),
        ("wrong password", text("ec.aes"), {"password": "wrong"}),
        ("has 2040 bits", text("small.pem"), {}),
        ("does not match the public key", text("ec.pem") + text("rsa.crt"), {}),
        ("does not match the public key", f"{spki}|{''.join(text('ec.pem').splitlines()[1:-1])}", {}),
        *(("does not match the public key", jwk | {"d": other_d}, {}) for jwk in (ec, ed, rsa, bare_rsa)),
        *(("does not match the public key", bare_rsa | {"d": d}, {}) for d in ("", "AA", "AQ", rsa["n"])),
        ("not a usable point", ec | {"y": ec["x"]}, {}),
        ("not a usable point", {"kty": "OKP", "crv": "Ed25519", "x": b64(b"\1" + bytes(31))}, {}),
        ("public key is damaged", bare_rsa | {"e": "AQ"}, {}),
        ("does not fit", text("ec.pem"), {"algorithm": "ES256"}),
        ("does not fit", text("rsa.pub"), {"algorithm": "HS256"}),
        ("does not fit", text("pss.pem"), {"algorithm": "RS256"}),
        ("does not fit", rsa | {"alg": "RS256"}, {"algorithm": "PS256"}),
        *(
            ("encryption key", rsa | mark, {})
            for mark in ({"use": "enc"}, {"alg": "RSA-OAEP"}, {"key_ops": ["decrypt"]})
        ),
        ("encryption key", text("x25519.pem"), {}),
        ("unsupported key type", text("k1.pem"), {}),
        ("more than one key", text("ec.pem") + text("rsa.pem"), {}),
        ("damaged", text("rsa.pem")[:500], {}),
        ("too short", {"kty": "oct", "k": b64(SECRET[:47]), "alg": "HS384"}, {}),
        *(("neither a JWK nor PEM", junk, {}) for junk in ("a-long-and-plausible-shared-secret-0123", spki[:-8])),
        ("key is empty", " ", {}),
        ("kid must have", ec, {"kid": ""}),
        ("state must be", ec, {"state": "next"}),
        ("not among the algorithms", ed, {"state": "current"}),
    ]
    for cause, key, options in cases:
        assert cause in (shop.fails("22023", "import_key", "shop", key, **options).message_primary or ""), cause
    assert "wrong password" in (
        shop.fails("22023", "import_keystore", "shop", (files / "ec.p12").read_bytes(), "no").message_primary or ""
    )
    shop.fails("54000", "import_key", "shop", text("costly.pem"), password="x")
    shop.fails("54000", "import_keystore", "shop", (files / "costly.p12").read_bytes(), "x")
    shop.fails("42710", "import_key", "shop", ec, kid=shop.kid("next"))
    shop.fails("22023", "import_secret", "shop", SECRET[:31])
    assert shop.rows("SELECT * FROM jwt._key") == before
    assert imported(shop, text("pss.pem"))[2] == "PS256"


def keystore_around(encrypted_key: bytes) -> bytes:
    """OpenSSL does not write scrypt into a keystore, but the format allows it."""

    def der(tag: int, *parts: bytes) -> bytes:
        body = b"".join(parts)
        length = len(body).to_bytes(1 + len(body) // 256)
        return bytes([tag]) + (bytes([0x80 + len(length)]) if len(body) > 127 else b"") + length + body

    def data(content: bytes) -> bytes:
        return der(0x30, bytes.fromhex("06092a864886f70d010701"), der(0xA0, der(0x04, der(0x30, content))))

    bag = der(0x30, bytes.fromhex("060b2a864886f70d010c0a0102"), der(0xA0, encrypted_key))
    return der(0x30, der(0x02, b"\3"), data(data(bag)))


@pytest.mark.parametrize("name", ["pbkdf2", "scrypt", "scrypt in p12", "p12", "no-mac.p12", "3des.p12"])
def test_no_wrong_byte_in_an_encrypted_key_gives_an_internal_error(shop: Database, files: Path, name: str) -> None:
    """Among them are counts of zero, negative counts, and lengths that are off by one."""
    good, states = (files / f"cheap.{name.split()[0]}").read_bytes(), set()
    good = keystore_around(good) if name == "scrypt in p12" else good
    pem = "format('-----BEGIN %%1$s-----%%2$s-----END %%1$s-----', 'ENCRYPTED PRIVATE KEY', encode(%s, 'base64'))"
    call = "import_keystore('shop', %s, 'x')" if "p12" in name else f"import_key('shop', {pem}, password => 'x')"
    for at, byte in enumerate(good):
        for wrong in {0, 1, 3, 0x80, 0xFF, byte ^ 1, byte}:
            try:
                with shop.connection.transaction(force_rollback=True):
                    shop.run(f"SELECT jwt.{call}", good[:at] + bytes([wrong]) + good[at + 1 :])
                states.add("read")
            except psycopg.Error as error:
                states.add(error.sqlstate if error.sqlstate in ("22023", "54000") else f"{at} {wrong}: {error}")
    assert states - {"54000"} == {"read", "22023"}


@pytest.mark.parametrize("secret", [b"\0\xff'\n " * 7, bytes(range(256)) * 16, bytes(range(255)) * 4000], ids=len)
def test_a_secret_is_any_bytes(shop: Database, secret: bytes) -> None:
    shop.call("import_secret", "shop", secret, kid="k")
    assert shop.reason(hs256({"exp": soon()}, {"alg": "HS256", "kid": "k"}, secret)) is None
    exported = unb64(json.loads(shop.call("export_key", "shop", "k"))["k"])
    for key in (secret, exported):
        assert jwt.decode(shop.sign(static_key=True), key, ["HS256"])
    assert "k" not in shop.published()
    shop.fails("22023", "export_key", "shop", "k", "pem")


def test_one_key_per_algorithm_serves_tokens_without_a_kid(shop: Database) -> None:
    token = hs256({"exp": soon()}, {"alg": "HS256"})
    shop.call("import_secret", "shop", b"x" * 32)
    assert shop.reason(token) == "unknown_key"
    kid = shop.call("import_secret", "shop", SECRET, "trusted", matches_no_kid=True)
    assert shop.reason(token) is None
    assert shop.reason(hs256({"exp": soon()}, {"alg": "HS256", "kid": "other"})) == "unknown_key"
    shop.fails("42710", "import_secret", "shop", b"y" * 32, matches_no_kid=True)
    shop.call("revoke_key", "shop", kid)
    assert shop.reason(token) == "key_revoked"
    shop.call("import_secret", "shop", b"y" * 32, matches_no_kid=True)
    assert shop.reason(token) == "bad_signature"


@pytest.mark.parametrize("algorithm", ["PS512", "ES512", "EdDSA"])
def test_an_exported_key_signs_in_another_database_for_the_first(
    db: Database, cluster: Cluster, algorithm: str
) -> None:
    db.create_app(algorithms="{}")
    kid = db.call("add_static_key", "shop", algorithm)
    jwk, pem = (db.call("export_key", "shop", kid, form) for form in ("jwk", "pem"))
    assert tool("openssl", "pkey", "-pubout", stdin=pem) == db.one("SELECT public_pem FROM jwt.keys")
    with cluster.new_database() as other:
        for app, key, options in (("a", jwk, {}), ("b", pem, {"kid": kid, "algorithm": algorithm})):
            other.create_app(app)
            other.call("import_key", app, key, **options)
            assert db.reason(other.sign(app=app, static_key=True)) is None
    assert f'called export_key in app "shop" for key "{kid}"' in cluster.logged()


def test_a_key_imported_as_current_rotates_out_like_any_other(db: Database) -> None:
    db.create_app(**NO_GRACE)
    earlier = db.sign()
    db.call("import_key", "shop", private_pem(new_key()), "current", "mine")
    token = db.sign()
    assert header_of(token)["kid"] == "mine"
    assert ("mine", "retired") in [row[3:] for row in db.table("rotate", "shop", True)]
    assert (db.reason(earlier), db.reason(token)) == (None, None)
    db.fails("55000", "export_key", "shop", "mine")


def test_after_an_import_as_current_the_next_key_waits_a_grace_period_from_the_commit(db: Database) -> None:
    db.create_app(rotation_interval="1 second", jwks_max_age="3 seconds", jwks_stale_if_error="0")
    with db.connection.transaction():
        db.call("import_key", "shop", private_pem(new_key()), "current", "mine")
        time.sleep(2)
        committed = db.one("SELECT clock_timestamp()")
    db.fails("55000", "rotate", "shop", True)
    wait_for(lambda: db.table("rotate", "shop"))
    assert db.one("SELECT since - %s FROM jwt._key WHERE kid = 'mine'", committed).total_seconds() >= 3


def test_an_app_that_starts_to_sign_warns_that_cached_key_sets_lack_its_key(db: Database) -> None:
    db.create_app(algorithms="{}")
    db.call("alter_app", "shop", algorithms="{ES256}")
    assert db.notices == ['app "shop" now signs with a new ES256 key, which cached key sets do not have']


def test_a_key_imported_as_trusted_loses_its_private_half(shop: Database) -> None:
    kid = shop.call("import_key", "shop", private_pem(new_key()), "trusted")
    assert shop.one("SELECT secret FROM jwt._key WHERE kid = %s", kid) is None
    assert kid not in shop.published()

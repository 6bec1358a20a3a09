"""Other issuers' key sets."""

from pathlib import Path
from typing import Any

import jwt
import pytest

from tests.support.database import Database
from tests.support.tokens import SECRET, PrivateKey, b64, jwk_of, new_key, private_pem, soon, tool, unb64

ISSUER = "https://accounts.example"
RSA = new_key("RS256")


@pytest.fixture
def app(db: Database) -> Database:
    db.create_app(issuer=ISSUER, issuer_aliases="{accounts.example}", algorithms="{}")
    return db


def trust(db: Database, *keys: Any) -> list[Any]:
    return db.table("trust_jwks", "shop", {"keys": list(keys)})


def theirs(kid: str | None, key: PrivateKey = RSA, algorithm: str = "RS256", **claims: Any) -> str:
    header = {"typ": None} | ({"kid": kid} if kid else {})
    return jwt.encode({"iss": ISSUER, "exp": soon()} | claims, key, algorithm, header)


def test_sets_in_the_shapes_of_real_providers_are_trusted(app: Database, tmp_path: Path) -> None:
    (tmp_path / "key").write_text(private_pem(RSA))
    certificate = tool("openssl", "req", "-x509", "-key", tmp_path / "key", "-subj", "/CN=provider")
    x5c = ["".join(certificate.splitlines()[1:-1])]
    modulus = unb64(jwk_of(RSA)["n"])
    sets = {
        "entra": {"keys": [jwk_of(RSA, kid="entra", use="sig", x5t="t", x5c=x5c, issuer=ISSUER)]},
        "keycloak": {
            "keys": [jwk_of(RSA, kid="e", alg="RSA-OAEP", use="enc"), jwk_of(RSA, kid="keycloak", alg="RS256")]
        },
        "cog/ni+to=": {"keys": [jwk_of(RSA, kid="cog/ni+to=", alg="RS256")]},
        "firebase": {"firebase": certificate, "older": certificate},
        "leading zero": {"keys": [jwk_of(RSA, kid="leading zero", n=b64(b"\0" + modulus))]},
        "twice": {"keys": [jwk_of(RSA, kid="twice")] * 2},
    }
    for kid, key_set in sets.items():
        assert (kid, "added", None) in app.table("trust_jwks", "shop", key_set)
        assert app.reason(theirs(kid)) is None
        assert app.reason(theirs(kid, iss="accounts.example")) is None
        assert app.reason(theirs(kid, iss="https://accounts.example/other")) == "wrong_issuer"
        assert app.reason(theirs(kid, algorithm="PS256")) == "algorithm_mismatch"
        assert unb64(app.one("SELECT public_jwk ->> 'n' FROM jwt.keys WHERE kid = %s", kid)) == modulus
        assert app.call("verify_with", theirs(kid), key_set)["iss"] == ISSUER
    assert app.published() == set()

    app.call("alter_app", "shop", audience="api")
    with app.connection.transaction():
        app.call("authenticate", "shop", theirs("twice", aud=["api", "b"], **{"kubernetes.io": {"namespace": "n"}}))
        assert app.call("claim", "shop", "kubernetes.io") == '{"namespace": "n"}'


def test_each_unusable_entry_is_skipped_with_its_reason_and_the_rest_is_kept(app: Database) -> None:
    good = jwk_of(new_key(), kid="good")
    own = app.call("add_static_key", "shop", "ES256")
    entries = [
        (good, None),
        (good, "duplicate"),
        (good | {"use": "enc"}, "encryption"),
        (jwk_of(new_key(), private=True, kid="p"), "private"),
        ({"kty": "oct", "k": b64(SECRET), "kid": "s"}, "symmetric"),
        ({"kty": "AKP", "kid": "u"}, "unsupported key type"),
        (good | {"kid": "a", "alg": "ES256K"}, "unsupported algorithm"),
        (good | {"kid": "nul\0"}, "kid must have"),
        (good | {"kid": own}, "belongs to another key"),
        *((jwk_of(new_key(), kid="shared"), "share this kid") for _ in range(2)),
        ("text", "neither"),
    ]
    for (_, action, reason), (_, cause) in zip(trust(app, *(entry for entry, _ in entries)), entries, strict=True):
        assert (action, reason) == ("added", None) if cause is None else action == "skipped" and cause in reason
    assert app.kid("trusted") == "good"


def test_a_set_replaces_the_last_one_as_a_whole_and_the_same_set_writes_nothing(app: Database) -> None:
    a, b, c = (new_key() for _ in range(3))
    app.call("import_key", "shop", jwk_of(c, kid="imported"))
    trust(app, jwk_of(a, kid="a"), jwk_of(b, kid="b"))
    tokens = [theirs(kid, key, "ES256") for kid, key in (("a", a), ("b", b), ("imported", c))]
    assert [app.reason(token) for token in tokens] == [None] * 3

    rows = "SELECT xmin::text FROM jwt._key UNION ALL SELECT xmin::text FROM jwt._event ORDER BY 1"
    before = app.rows(rows)
    assert [row[1] for row in trust(app, jwk_of(b, kid="b"), jwk_of(a, kid="a"))] == ["unchanged"] * 2
    for bad in ("", "<html>", "[]", "{}", '{"keys": []}', '{"keys": [{"kty": "oct"}]}', '{"error": "busy"}'):
        app.fails("22023", "trust_jwks", "shop", bad)
    assert app.rows(rows) == before

    assert trust(app, jwk_of(new_key(), kid="b")) == [("b", "replaced", None), ("a", "removed", None)]
    assert [app.reason(token) for token in tokens] == ["unknown_key", "bad_signature", None]


def test_a_key_revoked_here_stays_revoked(app: Database) -> None:
    other = jwk_of(new_key(), kid="other")
    trust(app, jwk_of(RSA, kid="leaked"), other)
    app.call("revoke_key", "shop", "leaked")
    trust(app, other)
    verdicts = trust(app, jwk_of(RSA, kid="leaked"), jwk_of(RSA, kid="renamed"), other)
    assert [action for _, action, _ in verdicts] == ["skipped", "skipped", "unchanged"]
    assert [app.reason(theirs(kid)) for kid in ("leaked", "renamed")] == ["key_revoked", "unknown_key"]


def test_a_lone_entry_without_a_kid_serves_tokens_without_one(app: Database) -> None:
    trust(app, jwk_of(RSA))
    assert app.reason(theirs(None)) is None
    trust(app, jwk_of(RSA), jwk_of(new_key("RS256")))
    assert app.reason(theirs(None)) == "unknown_key"


def test_trusting_a_set_needs_an_issuer_for_as_long_as_it_lasts(app: Database) -> None:
    app.create_app("open")
    app.fails("55000", "trust_jwks", "open", {"keys": [jwk_of(RSA)]})
    trust(app, jwk_of(RSA))
    app.fails("55000", "alter_app", "shop", issuer="", issuer_aliases="{}")

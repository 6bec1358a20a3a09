"""Other issuers' key sets."""

import json
from pathlib import Path
from typing import Any

import jwt
import pytest

from tests.support.database import Database
from tests.support.tokens import SECRET, PrivateKey, b64, hs256, jwk_of, new_key, private_pem, soon, tool, unb64

ISSUER = "https://accounts.example"
RSA = new_key("RS256")


@pytest.fixture
def app(db: Database) -> Database:
    db.create_app(issuer=ISSUER, issuer_aliases="{accounts.example}", algorithms="{}")
    return db


def trust(db: Database, *keys: Any) -> list[Any]:
    return db.table("trust_jwks", "shop", {"keys": list(keys)})


def theirs(kid: str | None, key: PrivateKey | bytes = RSA, algorithm: str = "RS256", **claims: Any) -> str:
    header = {"typ": None} | ({"kid": kid} if kid else {})
    return jwt.encode({"iss": ISSUER, "exp": soon()} | claims, key, algorithm, header)


def test_sets_in_the_shapes_of_real_providers_are_trusted(app: Database, tmp_path: Path) -> None:
    (tmp_path / "key").write_text(private_pem(RSA))
    certificate = tool("openssl", "req", "-x509", "-key", tmp_path / "key", "-subj", "/CN=provider")
    x5c = ["".join(certificate.splitlines()[1:-1])]
    modulus = unb64(jwk_of(RSA)["n"])
    sets = {
        "with x5c": {"keys": [jwk_of(RSA, kid="with x5c", use="sig", x5t="t", x5c=x5c)]},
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
        ({"kty": "XMSS", "kid": "u"}, "unsupported key type"),
        ({"kty": "AKP", "kid": "q"}, '"alg" is missing'),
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


EC, OTHER_RSA = new_key(), new_key("RS256")
# A set, a token's kid and key, and the reason for refusing it.
CHOICES: dict[str, tuple[list[Any], str | None, PrivateKey, str | None]] = {
    "a lone key with a kid, a token with none": ([jwk_of(RSA, kid="a")], None, RSA, None),
    "the same, signed by another": ([jwk_of(RSA, kid="a")], None, OTHER_RSA, "unknown_key"),
    "the same, with another kid": ([jwk_of(RSA, kid="a")], "b", RSA, "unknown_key"),
    "a lone key with no kid, a token with one": ([jwk_of(RSA)], "a", RSA, None),
    "that, signed by another": ([jwk_of(RSA)], "a", OTHER_RSA, "unknown_key"),
    "neither has a kid, signed by another": ([jwk_of(RSA)], None, OTHER_RSA, "bad_signature"),
    "RSA of two types with no kids": ([jwk_of(RSA), jwk_of(EC)], None, RSA, None),
    "EC of two types with no kids": ([jwk_of(RSA), jwk_of(EC)], None, EC, None),
    "two of a type are not tried in turn": (
        [jwk_of(RSA, kid="a"), jwk_of(OTHER_RSA, kid="b")],
        None,
        RSA,
        "unknown_key",
    ),
    "the one with no kid serves none": ([jwk_of(OTHER_RSA, kid="a"), jwk_of(RSA)], None, RSA, None),
    "RSA under a shared kid": ([jwk_of(RSA, kid="a"), jwk_of(EC, kid="a")], "a", RSA, None),
    "EC under a shared kid": ([jwk_of(RSA, kid="a"), jwk_of(EC, kid="a")], "a", EC, None),
    "a shared kid, signed by another": ([jwk_of(RSA, kid="a"), jwk_of(EC, kid="a")], "a", OTHER_RSA, "bad_signature"),
    "a kid of the wrong type": ([jwk_of(RSA, kid="a"), jwk_of(EC, kid="b")], "a", EC, "algorithm_mismatch"),
    "a key of another issuer": ([jwk_of(RSA, kid="a", issuer="other")], "a", RSA, "wrong_issuer"),
}


@pytest.mark.parametrize("case", CHOICES)
def test_an_app_and_verify_with_choose_alike(app: Database, case: str) -> None:
    keys, kid, key, reason = CHOICES[case]
    token = theirs(kid, key, "ES256" if key is EC else "RS256")
    assert {action for _, action, _ in trust(app, *keys)} == {"added"}
    assert app.reason(token) == reason
    if reason:
        assert app.fails("28000", "verify_with", token, {"keys": keys}).constraint_name == reason
    else:
        assert app.call("verify_with", token, {"keys": keys})["iss"] == ISSUER


def test_two_apps_whose_tokens_have_no_kid_share_a_policy(app: Database) -> None:
    app.create_app("blog", issuer=ISSUER, algorithms="{}")
    trust(app, jwk_of(RSA, kid="a"))
    app.table("trust_jwks", "blog", {"keys": [jwk_of(OTHER_RSA, kid="b")]})
    app.run("SELECT set_config('pg_jwt_keys.token', %s, false)", theirs(None, OTHER_RSA, sub="u"))
    assert app.one("SELECT shop.jwt_claim('sub'), blog.jwt_claim('sub')") == (None, "u")


def test_keys_that_share_a_kid_are_listed_replaced_and_revoked_by_it(app: Database) -> None:
    both, tokens = [jwk_of(RSA, kid="a"), jwk_of(EC, kid="a")], [theirs("a"), theirs("a", EC, "ES256")]
    trust(app, both[0])
    assert trust(app, *both) == [("a", "unchanged", None), ("a", "added", None)]
    assert trust(app, *reversed(both)) == [("a", "unchanged", None)] * 2
    assert app.rows("SELECT kid, public_jwk ->> 'kid' FROM jwt.keys") == [("a", "a")] * 2
    app.fails("42710", "import_secret", "shop", SECRET, kid="a")
    app.call("revoke_key", "shop", "a")
    assert [app.reason(token) for token in tokens] == ["key_revoked"] * 2
    assert trust(app, jwk_of(OTHER_RSA, kid="a"), jwk_of(new_key(), kid="b"))[0] == (
        "a",
        "skipped",
        "kid was revoked here",
    )


def test_no_usable_key_says_why_each_was_skipped(app: Database) -> None:
    keys = [jwk_of(RSA, use="enc")] * 6 + [{"kty": "oct"}, jwk_of(EC, use="x509-svid")]
    for call in (("trust_jwks", "shop"), ("verify_with", "a.b.c")):
        detail = app.fails("22023", *call, {"keys": keys}).message_detail or ""
        assert detail.count("encryption key") == 6
        assert 'entry 7: symmetric key in a public key set; entry 8: JWK member "use" must be' in detail


def reasons_in_both(app: Database, keys: list[Any], *tokens: str) -> list[str | None]:
    """With the set trusted, and with it given to verify_with."""
    trust(app, *keys)
    reasons = [app.reason(token) for token in tokens]
    for token, reason in zip(tokens, reasons, strict=True):
        if reason:
            assert app.fails("28000", "verify_with", token, {"keys": keys}).constraint_name == reason
        else:
            assert app.call("verify_with", token, {"keys": keys})["iss"] == ISSUER
    return reasons


@pytest.mark.parametrize("kid", ["a", None])
def test_one_key_that_is_listed_for_several_algorithms_verifies_exactly_those(app: Database, kid: str | None) -> None:
    keys = [jwk_of(RSA, kid=kid, alg=algorithm) for algorithm in ("RS256", "RS384", "RS512")]
    tokens = [theirs(kid, RSA, algorithm) for algorithm in ("RS256", "RS384", "RS512", "PS256")]
    unlisted = "algorithm_mismatch" if kid else "unknown_key"
    trust(app, keys[0])
    assert [action for _, action, _ in trust(app, *keys)] == ["unchanged", "added", "added"]
    assert reasons_in_both(app, keys, *tokens) == [None, None, None, unlisted]
    assert [action for _, action, _ in trust(app, *keys[1:])] == ["unchanged", "unchanged", "removed"]
    assert reasons_in_both(app, keys[1:], *tokens) == [unlisted, None, None, unlisted]
    app.call("revoke_key", "shop", app.column("SELECT kid FROM jwt.keys")[0])
    assert [app.reason(token) for token in tokens[1:3]] == ["key_revoked"] * 2


def test_different_keys_under_one_kid_stay_refused_whatever_their_algorithms(app: Database) -> None:
    keys = [jwk_of(RSA, kid="a", alg="RS256"), jwk_of(OTHER_RSA, kid="a", alg="RS384"), jwk_of(EC, kid="b")]
    tokens = theirs("a"), theirs("a", OTHER_RSA, "RS384"), theirs("b", EC, "ES256")
    assert reasons_in_both(app, keys, *tokens) == ["unknown_key", "unknown_key", None]


@pytest.mark.parametrize("order", [1, -1])
def test_a_key_may_be_listed_with_no_kid_and_with_its_thumbprint(app: Database, order: int) -> None:
    ((thumbprint, *_),) = trust(app, jwk_of(RSA))
    keys = [jwk_of(RSA), jwk_of(RSA, kid=thumbprint), jwk_of(OTHER_RSA, kid="other")][::order]
    assert reasons_in_both(app, keys, theirs(None), theirs(thumbprint), theirs("other", OTHER_RSA)) == [None] * 3
    assert app.one("SELECT count(*) FROM jwt.keys") == 2


@pytest.mark.parametrize("member", [{"key_ops": []}, {"use": ""}, {"alg": ""}, {"alg": "RSA"}, {"alg": "EC"}], ids=str)
def test_a_member_that_says_nothing_is_read_as_absent(app: Database, member: dict[str, Any]) -> None:
    encrypting = [jwk_of(OTHER_RSA, kid="e") | member | mark for mark in ({"use": "enc"}, {"alg": "RSA-OAEP"})]
    keys = [jwk_of(RSA, kid="r") | member, jwk_of(EC, kid="c") | member, *encrypting]
    tokens = theirs("r"), theirs("c", EC, "ES256"), theirs("e", OTHER_RSA)
    assert reasons_in_both(app, keys, *tokens) == [None, None, "unknown_key"]
    app.table("trust_jwks", "shop", {"keys": keys}, "PS256")
    assert app.reason(theirs("r", algorithm="PS256")) is None
    assert app.call("verify_with", theirs("r", algorithm="PS256"), {"keys": keys}, "PS256")


def test_a_secret_that_was_typed_into_a_jwk_is_read_as_pyjwt_reads_it(app: Database) -> None:
    jwk = {"kty": "oct", "kid": "typed", "k": "till-secret-typed-by-hand-0123456789-abcdef"}
    token = theirs("typed", jwt.PyJWK(jwk).key, "HS256")
    app.call("import_key", "shop", jwk, state="trusted")
    assert app.call("verify_with", token, jwk) == app.call("verify", "shop", token)
    # The last character of a signature has spare bits too.
    assert app.reason(token[:-1] + chr(ord(token[-1]) + 1)) == "malformed"


def test_a_set_that_is_not_json_or_has_an_unknown_algorithm_says_so(app: Database) -> None:
    cut_short, es256k = json.dumps({"keys": [jwk_of(RSA)]})[:-9], {"keys": [jwk_of(EC, alg="ES256K")]}
    for call in (("trust_jwks", "shop"), ("verify_with", "a.b.c")):
        for text in (cut_short, "{'keys': []}"):
            assert "not valid JSON" in (app.fails("22023", *call, text).message_primary or "")
        assert 'unsupported algorithm "ES256K"' in (app.fails("22023", *call, es256k).message_detail or "")
    assert "not valid JSON" in (app.fails("22023", "trust_jwks", "shop", "<html>").message_primary or "")


def test_a_refusal_names_the_algorithm_the_slash_or_the_scheme(app: Database) -> None:
    def detail(token: str, reason: str, issuer: str = ISSUER) -> str:
        errors = [app.fails("28000", "verify", "shop", token)]
        errors += [app.fails("28000", "verify_with", token, jwk_of(RSA), issuer=issuer)]
        ((name, text),) = {(error.constraint_name, error.message_detail or "") for error in errors}
        assert name == reason
        return text

    trust(app, jwk_of(RSA))
    assert '"ES256K"' in detail(hs256({}, {"alg": "ES256K"}), "unsupported_algorithm")
    assert "secret" not in detail(hs256({}, {"alg": "a secret\n"}), "unsupported_algorithm")
    assert "trailing slash" in detail(theirs(None, iss=ISSUER + "/"), "wrong_issuer")
    assert "trailing slash" not in detail(theirs(None, iss=ISSUER + "/a"), "wrong_issuer")
    app.call("alter_app", "shop", issuer=ISSUER + "/")
    assert "trailing slash" in detail(theirs(None), "wrong_issuer", ISSUER + "/")
    assert '"DPoP"' in detail(f"dpop {theirs(None)}", "malformed")
    assert '"Basic"' in detail("Basic YW5uOnNlY3JldA==", "malformed")

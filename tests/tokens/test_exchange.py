"""jwt.exchange: a token for another service, which is revoked with the first."""

from typing import Any

import jwt
import pytest

from tests.support.database import Database
from tests.support.tokens import claims_of, header_of, soon


@pytest.fixture
def web(db: Database) -> Database:
    db.create_app(audience="api")
    db.call("configure", "shop", {"exchange_audiences": ["billing", "api"], "session_token_type": "at+jwt"})
    return db.new_role()


def exchanged(db: Database, token: str, audience: str = "api", **options: Any) -> str:
    return str(db.call("exchange", "shop", token, audience, **options)[0])


def test_it_keeps_the_claims_and_narrows_the_rest(db: Database, web: Database) -> None:
    first = db.login({"scope": "read write", "scp": "write", "n": 10**30}).access
    with web.connection.transaction():
        web.run("SET TRANSACTION READ ONLY")
        token, expires_in, scope = web.call("exchange", "shop", f"Bearer {first}", "billing", ["read"], "1 minute")
        assert web.call("claims", "shop") is None
    public = jwt.PyJWKSet.from_dict(db.call("jwks", "shop"))[header_of(token)["kid"]]
    claims = jwt.decode(token, public, audience="billing")
    assert claims.keys() == {"sub", "scope", "n", "aud", "jti", "iat", "exp"}
    assert (claims["n"], claims["scope"], claims["exp"] - claims["iat"]) == (10**30, scope, expires_in)
    assert (scope, expires_in) == ("read", 60)
    assert (web.reason(token), web.reason(token, audience="billing", typ="at+jwt")) == ("wrong_audience", None)
    assert web.call("exchange", "shop", first, "billing")[2] == "read write"
    assert web.call("exchange", "shop", db.sign(), "billing")[2] is None


def test_it_lasts_no_longer_than_token_lifetime_or_the_first(db: Database, web: Database) -> None:
    assert web.call("exchange", "shop", db.sign(expires_in="1 day"), "api", expires_in="1 day")[1] == 900
    brief = db.sign(expires_in="1 minute")
    assert claims_of(exchanged(web, brief))["exp"] == claims_of(brief)["exp"]
    web.fails("22023", "exchange", "shop", brief, "api", expires_in="-1 minute")


def test_it_gives_nothing_that_the_first_lacks(db: Database, web: Database) -> None:
    secret, token = b"a shared secret of at least 32 bytes", db.sign({"scope": "read write"})
    db.call("import_secret", "shop", secret, "trusted", matches_no_kid=True)
    foreign = jwt.encode({"exp": soon(), "aud": "api"}, secret)
    assert web.reason(foreign) is None
    for arguments in (
        (token, "mail"),
        (token, "api", ["admin"]),
        (token, "api", ["read write"]),
        (db.sign(), "api", ["read"]),
        (db.sign({"cnf": {"jkt": "x"}}), "api"),
        (foreign, "api"),
    ):
        web.fails("42501", "exchange", "shop", *arguments)
    for refused in (exchanged(web, token, "billing"), db.sign(expires_in="-1 hour"), None):
        web.fails("28000", "exchange", "shop", refused, "api")
    for _ in range(16):
        token = exchanged(web, token)
    web.fails("54000", "exchange", "shop", token, "api")


@pytest.mark.parametrize(
    ("kind", "call"),
    [
        *[("signed", call) for call in ("revoke_token", "consume", "revoke_subject")],
        *[("session", call) for call in ("revoke_token", "end_sessions", "revoke_subject", "revoke_access_tokens")],
        *[("key", call) for call in ("revoke_api_key", "revoke_subject", "revoke_access_tokens")],
    ],
)
def test_it_is_revoked_with_the_first_even_by_a_call_that_was_running(
    db: Database, web: Database, kind: str, call: str
) -> None:
    key, other = db.api_key(), exchanged(web, db.login({"sub": "bob"}).access)
    first = {"signed": db.sign({"sub": "ann", "jti": "own"}), "session": db.login().access, "key": key.text}[kind]
    tokens = [exchanged(web, first)]
    with db.connection.transaction():
        db.call(call, "shop", {"revoke_token": first, "consume": first, "revoke_api_key": key.id}.get(call, "ann"))
        tokens.append(exchanged(web.another(options="-c lock_timeout=2s"), first))
        tokens.append(exchanged(web, tokens[-1]))
        assert [web.reason(token) for token in tokens] == [None] * 3
    assert [web.reason(token) for token in (*tokens, other)] == ["revoked"] * 3 + [None]
    assert db.column("SELECT item FROM jwt.explain('shop', %s) WHERE NOT ok", tokens[-1]) == ["revocation"]


def test_it_is_revoked_by_nothing_that_spares_the_first(db: Database, web: Database) -> None:
    db.call("revoke_subject", "shop", "ann")
    first = db.sign({"sub": "ann"})
    second, sibling = exchanged(web, first), exchanged(web, first)
    third = exchanged(web, second)
    db.call("revoke_access_tokens", "shop", "ann")
    db.call("revoke_token", "shop", second)
    assert [web.reason(token) for token in (first, sibling, second, third)] == [None, None, "revoked", "revoked"]


def test_a_callers_own_header_of_that_name_means_nothing(db: Database, web: Database) -> None:
    login = db.login()
    values = (header_of(exchanged(web, login.access))["exchanged_from"], "x", {"tokens": []})
    tokens = [db.sign(headers={"exchanged_from": value}) for value in values]
    db.call("logout", "shop", login.refresh)
    assert [web.reason(token) for token in tokens] == [None] * 3


def test_it_cannot_multiply_a_token_for_single_use(db: Database, web: Database) -> None:
    invitation = db.sign()
    assert db.fails("28000", "consume", "shop", exchanged(web, invitation)).constraint_name == "wrong_type"
    assert db.call("consume", "shop", invitation)

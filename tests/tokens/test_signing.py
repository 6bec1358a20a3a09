"""What signing puts into a token, and what it refuses."""

import time
import uuid
from typing import Any

import pytest

from tests.support.database import Database
from tests.support.tokens import claims_of, header_of, soon, unb64


def test_signing_fills_in_the_header_and_the_registered_claims(db: Database) -> None:
    db.create_app(issuer="me", audience="api", algorithms="{ES256,EdDSA}")
    before = int(time.time())
    token = db.sign({"sub": "u", "iat": 5})
    claims = claims_of(token)
    assert header_of(token) == {"alg": "ES256", "kid": header_of(token)["kid"], "typ": "JWT"}
    assert before <= claims["iat"] <= time.time()
    assert claims == {"sub": "u", "iss": "me", "aud": "api", "exp": claims["iat"] + 900} | {
        "iat": claims["iat"],
        "jti": str(uuid.UUID(claims["jti"])),
    }
    assert header_of(db.sign(algorithm="EdDSA"))["alg"] == "EdDSA"
    own = {"aud": ["x", "y"], "jti": "mine", "exp": soon() + 0.5, "iss": "me"}
    assert own.items() <= claims_of(db.sign(own)).items()
    assert header_of(db.sign(headers={"typ": "at+jwt", 'a"': [1]})) == header_of(token) | {"typ": "at+jwt", 'a"': [1]}


def test_every_jti_is_fresh(shop: Database) -> None:
    sql = (
        "SELECT count(DISTINCT (jwt.decode_unverified(shop.jwt_sign())).claims ->> 'jti') FROM generate_series(1, 5000)"
    )
    assert shop.one(sql) == 5000


def test_times_are_those_of_the_wall_clock_and_a_token_verifies_in_the_statement_that_minted_it(db: Database) -> None:
    db.create_app(leeway="0")
    sql = "SELECT (shop.jwt_verify(shop.jwt_sign()) ->> 'iat')::bigint - extract(epoch FROM now()) FROM pg_sleep(2)"
    assert db.one(sql) > 1


@pytest.mark.parametrize(
    ("claims", "options"),
    [
        *((text, {}) for text in ("[]", '"text"', "null", "1")),
        *(({name: 1}, {}) for name in ("iss", "sub", "jti", "aud")),
        *(({name: "1"}, {}) for name in ("exp", "nbf", "iat")),
        ({"aud": None}, {}),
        ({"aud": ["a", 1]}, {}),
        ('{"exp": 1e400}', {}),
        ({"iss": "other"}, {}),
        ({"exp": 1}, {"expires_in": "1 hour"}),
        ({}, {"expires_in": "-178000000 years"}),
        ({}, {"algorithm": "none"}),
        ({}, {"algorithm": "RS256"}),
        *(({}, {"headers": {name: "x"}}) for name in ("alg", "kid", "crit", "b64", "iat_us")),
        ({}, {"headers": {"typ": 1}}),
        ({}, {"headers": "[]"}),
    ],
    ids=str,
)
def test_a_bad_request_is_refused(db: Database, claims: Any, options: dict[str, Any]) -> None:
    db.create_app(issuer="me")
    db.fails("22023", "sign", "shop", claims, **options)


def test_an_app_without_algorithms_only_verifies(db: Database) -> None:
    db.create_app(algorithms="{}")
    db.fails("55000", "sign", "shop")


def test_a_rotating_key_clamps_the_expiry_with_a_warning_and_a_static_key_does_not(shop: Database) -> None:
    def lifetime(token: str) -> int:
        return claims_of(token)["exp"] - claims_of(token)["iat"]

    assert lifetime(shop.sign(expires_in="21 days")) == 21 * 86400
    assert shop.notices == []
    for token in (shop.sign(expires_in="178000000 years"), shop.sign({"exp": 10**30})):
        assert lifetime(token) == 21 * 86400
    assert len(shop.notices) == 2
    assert "max_token_lifetime" in shop.notices[0]

    assert "add_static_key" in (shop.fails("55000", "sign", "shop", static_key=True).message_hint or "")
    shop.call("add_static_key", "shop")
    assert lifetime(shop.sign(expires_in="3650 days", static_key=True)) == 3650 * 86400
    assert len(shop.notices) == 2


def test_claims_survive_exactly(shop: Database) -> None:
    claims = r"""{"big": 123456789012345678901234567890, "fine": 0.123456789012345678901234567890, "huge": 1e400,
        "zeros": 1.500, "least": -9223372036854775808, "text": "\"\\\n\u0001 é 😀 \u2028", "😀": "", "": [[], {}, null],
        "nested": {"b": [true, false, {"aa": -0.0}], "c": {"$serde_json::private::RawValue": "1"},
        "d": {"$serde_json::private::Number": "1"}}}"""
    token = shop.sign(claims)
    sql = "SELECT (shop.jwt_verify(%s) - '{iat,exp,jti}'::text[])::text, %s::jsonb::text"
    assert len(set(shop.one(sql, token, claims))) == 1
    assert b'"big":123456789012345678901234567890,' in unb64(token.split(".")[1])


def test_claims_past_a_limit_are_refused(shop: Database) -> None:
    def nested(depth: int) -> str:
        return '{"a":' * depth + "1" + "}" * depth

    assert shop.reason(shop.sign(nested(64))) is None
    assert shop.reason(shop.sign({"a": "x" * 190_000})) is None
    for claims in (nested(65), {"a": "x" * 200_000}, {"a": "x" * 5_000_000}, '{"a": [' + "1e131000," * 9999 + "1]}"):
        shop.fails("54000", "sign", "shop", claims)


def test_a_negative_lifetime_makes_an_expired_token_only_beyond_the_leeway(shop: Database) -> None:
    shop.call("alter_app", "shop", leeway="5 minutes")
    assert [shop.reason(shop.sign(expires_in=f"-{minutes} minutes")) for minutes in (1, 6)] == [None, "expired"]

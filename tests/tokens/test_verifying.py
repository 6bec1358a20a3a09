"""Every reason for which a token is refused, and the near misses that are accepted."""

import json
import random
from collections.abc import Iterator
from typing import Any

import pytest

from tests.support.cluster import Cluster
from tests.support.database import Database
from tests.support.tokens import SECRET, b64, claims_of, header_of, hs256, soon

HEADER = {"alg": "HS256", "kid": "k", "typ": "JWT"}
CLAIMS = {"iss": "me", "aud": "api", "exp": 4_000_000_000}
ABSENT = object()


def token(header: dict[str, Any] | None = None, **claims: Any) -> str:
    def present(members: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in members.items() if value is not ABSENT}

    return hs256(present(CLAIMS | claims), present(HEADER | (header or {})))


def with_member(text: str) -> str:
    return hs256(json.dumps(CLAIMS)[:-1] + f", {text}}}", HEADER)


GOOD = token()
HEAD, BODY, SIGNATURE = GOOD.split(".")


@pytest.fixture(scope="module")
def app(cluster: Cluster) -> Iterator[Database]:
    with cluster.new_database() as db:
        db.create_app(issuer="me", issuer_aliases="{alias}", audience="api", algorithms="{RS256}", leeway="1 minute")
        db.call("import_secret", "shop", SECRET, kid="k")
        yield db


CASES: dict[str | None, dict[str, str | None]] = {
    None: {
        "plain": GOOD,
        "white space and Bearer": f" \tbEaReR  {GOOD}\r\n",
        "aud as an array": token(aud=["other", "api"]),
        "fractional exp": token(exp=4_000_000_000.25),
        "exp with an exponent": token(exp=4e20),
        "sub as an integer": token(sub=10**30),
        "issuer alias": token(iss="alias"),
        "a key in the header is ignored": token({"jwk": {"kty": "oct", "k": "AA"}, "jku": "https://evil.example"}),
        "a nested duplicate": with_member('"a": {"b": 1, "b": 2}'),
    },
    "missing": {"NULL": None, "empty": "", "blank": " \n", "only Bearer": "Bearer "},
    "malformed": {
        "two parts": f"{HEAD}.{BODY}",
        "five parts": f"{GOOD}.a.b",
        "padded": GOOD + "=",
        "standard base64": f"{HEAD}.{BODY}.+{SIGNATURE[1:]}",
        "stray bits in the last character": GOOD[:-1] + chr(ord(GOOD[-1]) + 1),
        "inner space": f"{HEAD}. {BODY}.{SIGNATURE}",
        "not ASCII": "é.é.é",
        "header is an array": hs256(CLAIMS, "[]"),
        "no alg": token({"alg": ABSENT}),
        "alg twice": hs256(CLAIMS, '{"alg": "none", "alg": "HS256", "kid": "k"}'),
        "kid is a number": token({"kid": 1}),
        "crit": token({"crit": ["exp"]}),
        "b64": token({"b64": False}),
        "payload is prose": hs256("hello", HEADER),
        "payload is an array": hs256("[]", HEADER),
        "payload is not UTF-8": hs256(b'{"exp": 4000000000, "a": "\xff"}', HEADER),
        "text after the payload": hs256(json.dumps(CLAIMS) + "x", HEADER),
        "exp twice, once escaped": with_member('"\\u0065xp": 1'),
        "NUL in a claim": token(a="\0"),
        "NUL in a nested name": token(a=[{"\0": 1}]),
        "lone surrogate": with_member('"a": "\\ud800"'),
        "number beyond numeric": with_member('"a": 1e131072'),
        "fraction beyond numeric": with_member('"a": 1e-16384'),
        "exponent beyond integer": with_member('"a": 0e99999999999'),
    },
    "too_large": {"long": token(a="x" * 200_000), "deep": with_member('"a": ' + "[" * 64 + "]" * 64)},
    "unsupported_algorithm": {
        alg: f"{b64(HEADER | {'alg': alg})}.{BODY}." for alg in ("none", "None", "NONE", "nOnE", "hs256", "ES256K", "")
    },
    "unknown_key": {
        "other kid": token({"kid": "other"}),
        "no kid": token({"kid": ABSENT}),
        "quotes": token({"kid": "k' OR '1'='1\""}),
        "NUL": token({"kid": "k\0"}),
        "long": token({"kid": "k" * 100_000}),
    },
    "algorithm_mismatch": {"other hash": token({"alg": "HS512"}), "other family": token({"alg": "ES256"})},
    "bad_signature": {
        "other secret": hs256(CLAIMS, HEADER, b"x" * 32),
        "empty": f"{HEAD}.{BODY}.",
        "cut short": f"{HEAD}.{BODY}.{SIGNATURE[:40]}",
        "comes before any claim": f"{HEAD}.{b64({'exp': 1})}.{SIGNATURE}",
        "comes before reading the payload": f"{HEAD}.{b64('hello')}.{SIGNATURE}",
    },
    "invalid_claim": {
        "no exp": token(exp=ABSENT),
        "exp as a string": token(exp="4000000000"),
        "exp null": token(exp=None),
        "exp infinite": hs256('{"exp": 1e400}', HEADER),
        **{f"{name} as a string": token(**{name: "1"}) for name in ("nbf", "iat")},
        **{f"{name} as a number": token(**{name: 1}) for name in ("iss", "jti", "aud")},
        **{f"sub as {value}": token(sub=value) for value in (1.5, 1e30, True, None)},
        "aud with a number": token(aud=["api", 1]),
    },
    "expired": {"past": token(exp=1), "negative": token(exp=-1e300)},
    "not_yet_valid": {"nbf": token(nbf=3_999_999_999), "iat": token(iat=3_999_999_999)},
    "wrong_issuer": {"other": token(iss="Me"), "absent": token(iss=ABSENT)},
    "wrong_audience": {
        "other": token(aud="apix"),
        "absent": token(aud=ABSENT),
        "null": token(aud=None),
        "empty": token(aud=[]),
    },
}


@pytest.mark.parametrize(
    ("reason", "name"), [(reason, name) for reason, cases in CASES.items() for name in cases], ids=str
)
def test_the_verdict_is_the_same_the_first_time_and_from_the_cache(app: Database, reason: str, name: str) -> None:
    assert [app.reason(CASES[reason][name]) for _ in range(2)] == [reason] * 2
    if reason:
        assert app.fails("28000", "verify", "shop", CASES[reason][name]).constraint_name == reason


def test_the_detail_names_padding_and_a_missing_exp(app: Database) -> None:
    for refused, cause in (
        (GOOD + "=", "padded with"),
        (f"{HEAD}.{BODY}==.", "padded with"),
        (token(exp=ABSENT), '"exp"'),
    ):
        assert cause in (app.fails("28000", "verify", "shop", refused).message_detail or "")


def test_numbers_at_the_edge_of_numeric_are_exact(app: Database) -> None:
    edge = "[1e131071, -9.9e131071, 1e-16383]"
    assert app.one("SELECT shop.jwt_verify(%s) -> 'a' = %s::jsonb", with_member(f'"a": {edge}'), edge)


def test_an_hmac_keyed_with_our_rsa_public_key_is_refused(app: Database) -> None:
    kid, pem = app.one("SELECT kid, public_pem FROM jwt.keys WHERE state = 'current'")
    assert app.reason(hs256(CLAIMS, {"alg": "HS256", "kid": kid}, pem.encode())) == "algorithm_mismatch"


def test_leeway_applies_to_exp_nbf_and_iat(app: Database) -> None:
    assert [app.reason(token(exp=soon(offset))) for offset in (-30, -61)] == [None, "expired"]
    for name in ("nbf", "iat"):
        assert [app.reason(token(**{name: soon(offset)})) for offset in (59, 90)] == [None, "not_yet_valid"]


def test_audience_typ_and_require_are_judged_on_every_call(app: Database) -> None:
    other = token({"typ": "application/AT+JWT"}, aud="other", roles=["a", "b"], org={"id": 1.0})
    assert app.reason(other) == "wrong_audience"
    assert app.reason(GOOD, audience="other") == "wrong_audience"
    assert app.reason(other, audience="other", typ="at+jwt", require={"roles": ["b"], "org": {"id": 1}}) is None
    assert app.reason(other, audience="other", typ="JWT") == "wrong_type"
    assert app.reason(token({"typ": ABSENT}), typ="JWT") == "wrong_type"
    assert app.reason(other, audience="other", require={"roles": ["c"]}) == "claim_mismatch"
    app.fails("22023", "try_verify", "shop", GOOD, require="[]")


def test_a_token_with_an_audience_is_refused_where_none_is_expected(shop: Database) -> None:
    assert shop.reason(shop.sign({"aud": "api"})) == "wrong_audience"
    assert shop.reason(shop.sign({"aud": "api"}), audience="api") is None


def test_a_token_of_one_app_is_unknown_to_another_even_once_it_is_cached(shop: Database) -> None:
    shop.create_app("blog")
    ours = shop.sign()
    assert [shop.reason(ours), shop.reason(ours, app="blog")] == [None, "unknown_key"]


def test_decode_unverified_reads_what_verify_would_refuse(app: Database) -> None:
    unsigned = f"{b64({'alg': 'none'})}.{BODY}."
    assert app.call("decode_unverified", unsigned) == (header_of(unsigned), claims_of(unsigned))
    assert app.fails("28000", "decode_unverified", "a.b").message_primary == "token rejected: malformed"


def test_no_error_and_no_log_line_has_the_token_or_a_key_in_it(app: Database, cluster: Cluster) -> None:
    secret, expired = "not-for-the-log-0123456789abcdef", token(exp=2, sub="not-for-the-log")
    errors = [
        app.sql_fails("28000", f"SELECT shop.jwt_verify('{expired}')"),
        app.sql_fails("42704", f"SELECT jwt.verify('{expired}', 'shop')"),
        app.sql_fails("22023", f"SELECT jwt.import_key('shop', '{secret}')"),
        app.sql_fails("22023", f"SELECT jwt.sign_with('{{}}', 'HS256', '{secret}')"),
    ]
    said = cluster.logged() + str([(e.message_primary, e.message_detail, e.message_hint) for e in errors])
    assert "token rejected: expired" in said
    assert not any(part in said for part in [secret, "not-for-the-log", *expired.split(".")[1:]])


def test_claims_are_byte_for_byte_the_jsonb_that_postgresql_would_make_and_read_back_the_same(app: Database) -> None:
    rng = random.Random(1)
    scalars = [
        "null",
        "true",
        "-0",
        "1E+2",
        "-1.50e-3",
        "9223372036854775808",
        "1e300",
        "1e-300",
        '"\\ud83d\\ude00"',
    ]
    names = ['"a"', '"b"', '"ab"', '""', '"é"', '"\\u0061"', '"zz"']

    def value(depth: int) -> str:
        items = [value(depth + 1) for _ in range(rng.randrange(5) if depth < 3 else 0)]
        members = ",".join(f"{rng.choice(names)} : {item}" for item in items)
        integer = str(rng.randint(-1, 1) * rng.randrange(10 ** rng.randrange(20)) * 10 ** rng.randrange(9))
        return rng.choice([rng.choice(scalars), integer, f"[{','.join(items)}]", f"{{{members}}}"])

    for _ in range(500):
        # Every 32nd entry of a container holds an offset in place of a length.
        wide = ",".join(f'"{rng.randrange(999)}": {value(2)}' for _ in range(rng.randrange(40)))
        text = f'{{"x": {value(0)}, "many": {json.dumps(list(range(rng.randrange(70))))}, "wide": {{{wide}}}}}'
        sql = """SELECT record_image_eq(ROW(claims), ROW(%s::jsonb)), shop.jwt_verify(shop.jwt_sign(claims,
            static_key => true)) - '{iss,aud,iat,exp,jti}'::text[] = %s::jsonb FROM jwt.decode_unverified(%s)"""
        assert app.one(sql, text, text, hs256(text, HEADER)) == (True, True), text


def test_the_planner_tests_cheap_conditions_before_it_verifies_and_accessors_stay_cheap(app: Database) -> None:
    app.run("CREATE TEMP TABLE logins (email text, token text)")
    for check in ("(jwt.try_verify('shop', token)).valid", "shop.jwt_verify(token) ? 'sub'"):
        plan = str(app.column(f"EXPLAIN SELECT FROM logins WHERE {check} AND lower(trim(email)) = 'ann'"))
        assert plan.index("lower") < plan.index("verify")
    cheap = "SELECT proname FROM pg_proc WHERE pronamespace = 'jwt'::regnamespace AND procost = 1 AND proname !~ '^_'"
    assert {name for name in app.column(cheap) if "claim" not in name} == {"version", "deauthenticate"}
    assert len(app.column(cheap)) == 9

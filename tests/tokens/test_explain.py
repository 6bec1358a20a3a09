"""jwt.explain, for an access token."""

import json
import random
import re
from collections.abc import Callable

import jwt
import pytest

from tests.support.cluster import ROOT, Cluster, new_master_key
from tests.support.database import Database
from tests.support.tokens import SECRET, b64, header_of, jwk_of, new_key, soon

ITEMS = ["format", "key", "signature", "claims", "expiry", "not_before", "issuer", "audience"]
ITEMS += ["key_scope", "claim_rule", "revocation"]


def explain(db: Database, token: str | None, app: str = "shop") -> dict[str, tuple[bool | None, str]]:
    return {item: (ok, detail) for item, ok, detail in db.table("explain", app, token)}


def failures(db: Database, token: str | None, app: str = "shop") -> dict[str, str]:
    return {item: detail for item, (ok, detail) in explain(db, token, app).items() if ok is False}


@pytest.fixture
def app(db: Database) -> Database:
    db.create_app(issuer="https://auth.example", audience="api", refresh_reuse_window="0")
    return db


def test_a_valid_token_passes_every_check_and_the_short_form_says_the_same(app: Database) -> None:
    token = app.sign({"sub": "HarveyJones@mail.example"})
    rows = explain(app.new_role(), f"Bearer {token}")
    assert (list(rows), {ok for ok, _ in rows.values()}) == (ITEMS, {True})
    assert rows["claims"][1] == 'the token\'s subject is "HarveyJones@mail.example"'
    assert rows["expiry"][1].startswith("the token expires in 14 minutes, at 2")
    assert app.rows("SELECT item, ok FROM shop.jwt_explain(%s)", token) == [(item, True) for item in ITEMS]


def test_it_goes_on_after_a_failure_and_gives_the_values(app: Database) -> None:
    app.call("alter_app", "shop", issuer_aliases=["https://auth.example/old/"])
    token = app.sign({"aud": "billing", "exp": soon(-42 * 60 - 10), "nbf": soon(3 * 3600 + 60), "sub": "ann"})
    app.call("revoke_subject", "shop", "ann")
    app.call("alter_app", "shop", issuer="https://auth.example/", claim_rule="exists($.role)")
    found = failures(app.new_role(), token)
    assert re.fullmatch(
        r"the token expired 42 minutes ago, at [-\d]+ [:\d]+\+00 \(reason: expired\)", found.pop("expiry")
    )
    assert found.pop("not_before").startswith("the token becomes valid only in 3 hours, at 2")
    assert found == {
        "issuer": 'the token is from "https://auth.example", and this app expects "https://auth.example/" or '
        '"https://auth.example/old/"; even a trailing slash counts (reason: wrong_issuer)',
        "audience": 'the token is for "billing", and this app expects "api" (reason: wrong_audience)',
        "claim_rule": "the claims do not meet the app's claim_rule (reason: claim_mismatch)",
        "revocation": "the token's subject was revoked after it was issued (reason: revoked)",
    }


def test_inspect_is_told_what_was_revoked_and_when_and_others_get_only_the_detail(app: Database) -> None:
    revoked, consumed, of_subject = app.sign(), app.sign(), app.sign({"sub": "gone"})
    stolen, demoted = app.login(), app.login({"sub": "bob"})
    app.call("revoke_token", "shop", revoked)
    app.call("consume", "shop", consumed)
    app.call("revoke_subject", "shop", "gone")
    app.call("revoke_access_tokens", "shop", "bob")
    app.refresh(stolen)
    assert app.try_refresh(stolen.refresh) == "reused"
    support, others = app.new_role("inspect"), [app.new_role(), app.new_role("monitor", "rotate")]
    for _ in range(2):
        for token, pattern in (
            (revoked, "the token was revoked by jwt.revoke_token at 2"),
            (consumed, "the token was used up by jwt.consume at 2"),
            (of_subject, "jwt.revoke_subject revoked all the earlier tokens of its subject at 2"),
            (demoted.access, "jwt.revoke_access_tokens revoked it at 2.* a refresh gives a new one"),
            (stolen.access, 'its session ended at 2.*, because a refresh token was used twice; .* role "postgres"'),
        ):
            assert re.match(pattern, failures(support, token)["revocation"])
            for role in others:
                detail = role.fails("28000", "verify", "shop", token).message_detail or ""
                assert failures(role, token)["revocation"].lower() == f"{detail[:-1].lower()} (reason: revoked)"
        app.table("rotate", "shop")
    live = app.login().access
    assert "its session runs out in 29 days" in explain(support, live)["revocation"][1]
    assert explain(others[0], live)["revocation"] == (True, "the token has not been revoked")


def test_a_token_that_is_not_genuine_tells_nothing_of_sessions_or_revocations(app: Database) -> None:
    live, ended = app.login(), app.login()
    app.call("logout", "shop", ended.refresh)
    signature = app.sign().rsplit(".", 1)[1]
    for role in (app.new_role(), app):
        for login in (live, ended):
            rows = explain(role, f"{login.access.rsplit('.', 1)[0]}.{signature}")
            assert [ok for ok, _ in rows.values()] == [
                True,
                True,
                False,
                None,
                True,
                True,
                True,
                True,
                None,
                None,
                None,
            ]
            assert rows["revocation"][1] == "not checked, because the token is not known to be genuine"


def test_it_knows_another_apps_token_and_a_key_that_is_limited(app: Database) -> None:
    app.create_app("billing", audience="billing")
    found = failures(app.new_role(), token := app.sign(app="billing"))
    assert found["key"] == (
        f'this app has no key "{header_of(token)["kid"]}"; the token belongs to app "billing" (reason: unknown_key)'
    )
    assert list(found) == ["key", "issuer", "audience"]

    app.call("add_tenant", "shop", "acme")
    kid = app.kid("current", tenant="acme")
    claims = {"iss": "https://auth.example", "aud": "api", "exp": soon(), "orgId": 7}
    token = jwt.encode(claims, app.call("export_key", "shop", kid, "pem"), "ES256", {"kid": kid})
    assert failures(app, token) == {
        "key_scope": 'the key signs only for tenant "acme", and the token names "7" (reason: wrong_tenant)'
    }
    app.call("revoke_key", "shop", kid)
    assert failures(app, token)["key"].startswith("the token's key was revoked at 2")


@pytest.mark.parametrize("algorithm", ["RS256", "HS256"])
def test_it_knows_what_people_paste_by_mistake(db: Database, algorithm: str) -> None:
    db.create_app(algorithms=[algorithm])
    login = db.login()
    token, refresh = login.access, login.refresh
    cases = {
        "in quotes": [f'"{token}"', f"'{token}'", f'Bearer "{token}"', f'"{refresh}"'],
        "cookie": [f"token={token}", f"theme=dark; __Host-refresh={refresh}; a=b", f"Cookie: t={token}"],
        "header line": [f"Authorization: Bearer {token}"],
        'scheme "Token"': [f"Token {token}"],
        'scheme "Basic"': ["Basic YW5uOnNlY3JldA=="],
        'scheme "DPoP"': [f"DPoP {token}"],
        '"Bearer" twice': [f"Bearer Bearer {token}", f"Bearer{token}"],
        "JSON object": [f'{{"access_token": "{token}"}}'],
        "missing value": ["Bearer undefined", "null"],
        "line break": [f"{token[:8]} {token[8:]}", f"{token[:76]}\n{token[76:]}"],
        "cut short": [*(token[:-n] for n in range(1, len(token) - 3, 7)), token[:50] + "...", refresh[:-1]],
        "needs the access token": [f"Bearer {refresh}"],
        "JWE": [f"{token}.a.b"],
        "no token was given": ["", "Bearer "],
    }
    for phrase, texts in cases.items():
        for text in texts:
            assert phrase in next(iter(failures(db, text).values())), text


def test_a_value_is_quoted_cut_and_escaped_and_one_that_is_a_token_is_not_shown(cluster: Cluster) -> None:
    with cluster.new_database("ENCODING LATIN1") as db:
        db.create_app(audience="api")
        login = db.login()
        for value, shown in (
            ("x" * 5000, f'"{"x" * 80}"...'),
            ('a"\n\0\u00e9', '"a\\"\\n\\0\u00e9"'),
            ("\u20ac", '"\\u{20ac}"'),
            (f"see {login.access}", "a value that looks like a token"),
            (login.refresh, "a value that looks like a token"),
            (list("abcde"), '"a" and "b" and "c" and 2 more'),
        ):
            token = f"{b64({'alg': 'ES256'})}.{b64({'exp': soon(), 'aud': value})}."
            assert failures(db, token)["audience"].startswith(f"the token is for {shown}, and")


def test_an_error_of_a_check_is_a_failed_row(new_cluster: Callable[[], Cluster]) -> None:
    cluster = new_cluster().init()
    cluster.start({"pg_jwt_keys.master_key_file": cluster.write_private("master", new_master_key())})
    with cluster.new_database() as db:
        db.create_app(algorithms="{HS256}")
        token = db.sign()
        cluster.write_private("master", new_master_key())
        assert "master_key_file" in failures(db.another(), token)["key"]


def test_no_row_is_false_exactly_when_try_verify_accepts_and_the_first_has_its_reason(app: Database) -> None:
    rng, provider = random.Random(1), new_key()
    app.call("alter_app", "shop", algorithms="{ES256,HS256}", claim_rule="!exists($.banned)", audience_aliases=["old"])
    app.call("add_tenant", "shop", "acme")
    app.call("import_secret", "shop", SECRET, "trusted", "secret")
    app.table("trust_jwks", "shop", {"keys": [jwk_of(provider, kid="provider", issuer="https://elsewhere")]})
    tenants_kid = app.one(
        "SELECT kid FROM jwt.keys WHERE tenant = 'acme' AND state = 'current' AND algorithm = 'ES256'"
    )
    keys = {"secret": (SECRET, "HS256"), "provider": (provider, "ES256"), "unknown": (SECRET, "HS256")}
    keys[tenants_kid] = (app.call("export_key", "shop", tenants_kid, "pem"), "ES256")
    app.call("revoke_key", "shop", leaked := app.call("import_secret", "shop", SECRET[::-1], "trusted"))
    keys[leaked] = (SECRET[::-1], "HS256")
    odd: dict[str, list[object]] = {
        "exp": [None, 1, "soon", 1e300, -1e300],
        "nbf": [soon(3600), 1, []],
        "iss": [None, "other", "https://elsewhere", 1],
        "aud": [None, [], "old", ["x", "api"], "x", {}],
        "sub": ["gone", 7, [], "\0"],
        "jti": ["revoked", 1],
        "orgId": [None, "other"],
        "banned": [True],
    }
    app.call("revoke_token", "shop", "revoked", "infinity")
    app.call("revoke_subject", "shop", "gone")

    def generated() -> str:
        if rng.random() < 0.15:
            login = app.login({"sub": str(rng.random())})
            if rng.random() < 0.5:
                app.call("logout", "shop", login.refresh)
            return login.access
        claims: dict[str, object] = {"iss": "https://auth.example", "aud": "api", "exp": soon(), "orgId": "acme"}
        claims |= {name: rng.choice(values) for name, values in odd.items() if rng.random() < 0.12}
        payload = {name: value for name, value in claims.items() if value is not None}
        kid = rng.choice([*keys, "secret", "secret", tenants_kid])
        key, algorithm = keys[rng.choice(list(keys)) if rng.random() < 0.05 else kid]
        return jwt.PyJWS().encode(json.dumps(payload).encode(), key, algorithm, {"kid": kid})

    def damaged(token: str) -> str:
        at = rng.randrange(len(token))
        return rng.choice(
            [
                token[:at],
                token[at:],
                token[:at] + rng.choice('aZ9.=_ "\u00e9') + token[at + 1 :],
                f"{b64({'alg': rng.choice(['none', 'RS256', 1])})}.{token.split('.', 1)[1]}",
                f" Bearer {token}\n",
                token + "x" * 300_000,
            ]
        )

    roles, seen = [app.new_role(), app.new_role("inspect")], set()
    for _ in range(1500):
        token = generated()
        text = damaged(token) if rng.random() < 0.35 else token
        role = rng.choice(roles)
        rows, (valid, reason, _) = role.table("explain", "shop", text), role.call("try_verify", "shop", text)
        assert [item for item, *_ in rows] == ITEMS
        refusals = [detail for _, ok, detail in rows if ok is False]
        assert (not refusals, all(ok for _, ok, _ in rows)) == (valid, valid), text
        assert valid or refusals[0].endswith(f"(reason: {reason})"), text
        signature = token.rsplit(".", 1)[1]
        assert all(0 < len(detail) < 500 for *_, detail in rows)
        assert not any(signature[at : at + 8] in str(rows) for at in range(len(signature) - 8))
        seen.add(reason)
    every_reason = set(re.findall(r"^reason (\w+)", (ROOT / "tests/interface.txt").read_text(), re.M))
    assert every_reason - seen <= {"missing", "wrong_type", "denied", "reused", "unknown_session", "unknown_api_key"}


def test_a_value_that_the_clients_encoding_lacks_is_escaped(shop: Database) -> None:
    token, client = shop.sign({"aud": "日本"}), shop.another(client_encoding="LATIN1")
    assert "u{65e5}" in client.one("SELECT detail FROM shop.jwt_explain(%s) WHERE item = 'audience'", token)

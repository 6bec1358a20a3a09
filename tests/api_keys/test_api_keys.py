"""API keys: making one, using it, and ending it."""

import re
import time
from typing import Any

import jwt
import pytest

from tests.support.cluster import ROOT
from tests.support.database import Database
from tests.support.tokens import claims_of, header_of
from tests.support.users import add_users, define


def test_a_key_is_the_identity_of_a_request_as_an_ordinary_token(db: Database) -> None:
    db.create_app(algorithms="{RS256}", issuer="me", audience="api")
    key, web = db.api_key({"scope": "read"}), db.new_role()
    with web.connection.transaction():
        claims = web.call("authenticate", "shop", f"Bearer {key.text}\n")
        assert web.call("claims", "shop") == claims
        assert web.call("has_claim", "shop", "scope", "read")
    assert claims.keys() == {"sub", "scope", "api_key", "iss", "aud", "jti", "iat", "exp"}
    assert (claims["api_key"], claims["exp"] - claims["iat"]) == (str(key.id), 900)
    token = web.token_of(key.text)
    public = jwt.PyJWKSet.from_dict(db.call("jwks", "shop"))[header_of(token)["kid"]]
    assert jwt.decode(token, public, audience="api", issuer="me") == claims
    assert web.reason(key.text) == "malformed"


def test_only_a_hash_is_stored_and_no_message_has_the_key(shop: Database) -> None:
    key = shop.api_key(name="deploys")
    row = shop.one("SELECT subject, name, hint, claims, expires_at, last_used_at, revoked_at FROM jwt.api_keys")
    assert row == ("ann", "deploys", f"pgak1_...{key.text[-4:]}", {"sub": "ann"}, None, None, None)
    texts = shop.column("SELECT k::text FROM jwt._api_key k UNION ALL SELECT e::text FROM jwt._event e")
    for error in (
        shop.fails("42704", "authenticate", key.text, "shop"),
        shop.fails("22023", "revoke_token", "shop", key.text, "infinity"),
        shop.fails("28000", "authenticate", "shop", key.text[:-1]),
    ):
        texts.append(f"{error.message_primary} {error.message_detail} {error.message_hint}")
    assert not any(key.text[6:20] in text for text in texts)


def test_the_manuals_patterns_find_keys_and_refresh_tokens(shop: Database) -> None:
    patterns = re.findall(r"`(pg(?:ak|rt)1_\[.*?)`", (ROOT / "docs/reference.md").read_text())
    for _ in range(50):
        for pattern, secret in zip(patterns, (shop.login().refresh, shop.api_key().text), strict=True):
            assert re.findall(pattern, f'TOKEN="{secret}"') == [secret]


def test_an_unknown_damaged_or_expired_key_is_refused(shop: Database) -> None:
    shop.create_app("blog")
    key, brief = shop.api_key(app="blog").text, shop.api_key(expires_in="1 second")
    assert [shop.key_reason(text) for text in (key, key[:-1], "pgak1_")] == ["unknown_api_key"] * 3
    assert claims_of(shop.token_of(brief.text))["exp"] <= brief.expires_at.timestamp()
    time.sleep(1)
    assert shop.key_reason(brief.text) == "expired"
    assert shop.call("revoke_api_key", "shop", brief.id) is False


@pytest.mark.parametrize(
    ("claims", "options", "phrase"),
    [
        ({"sub": 1}, {}, '"sub"'),
        ({"sid": "x"}, {}, '"sid"'),
        ({"exp": 1}, {}, '"exp"'),
        ({"api_key": "x"}, {}, '"api_key"'),
        ({"aud": 1}, {}, '"aud"'),
        ({"banned": 1}, {}, "claim_rule"),
        ({}, {"name": "x" * 256}, "name"),
        ({}, {"expires_in": "0"}, "expires_in"),
        ({}, {"expires_in": "101 years"}, "expires_in"),
    ],
)
def test_bad_arguments_make_no_key(
    shop: Database, claims: dict[str, Any], options: dict[str, str], phrase: str
) -> None:
    shop.call("alter_app", "shop", claim_rule="!exists($.banned)")
    error = shop.fails("22023", "create_api_key", "shop", {"sub": "ann"} | claims, **{"name": "x"} | options)
    assert phrase in (error.message_primary or "")


def test_a_subject_has_at_most_a_hundred_live_keys_even_in_a_race(shop: Database) -> None:
    first, *_ = (shop.api_key() for _ in range(99))
    slow = shop.another()
    with slow.connection.transaction():
        slow.api_key()
        shop.fails("54000", "create_api_key", "shop", {"sub": "ann"}, "x")
    shop.api_key({"sub": "bob"})
    shop.call("revoke_api_key", "shop", first.id)
    shop.api_key()


def test_a_key_follows_the_claims_function_which_cannot_widen_it(shop: Database) -> None:
    add_users(shop, "postgres")
    key, narrow = shop.api_key(), shop.api_key({"scope": "read write"})
    assert claims_of(shop.token_of(key.text))["role"] == "member"
    # With no trigger, and so no revocation.
    shop.run("DROP TRIGGER changed ON users; UPDATE users SET role = 'guest'")
    assert claims_of(shop.token_of(key.text))["role"] == "guest"
    shop.run("DELETE FROM users")
    assert shop.key_reason(key.text) == "denied"
    for given, scope in (('"admin read"', "read"), ('["write", "admin"]', "write"), ("null", "")):
        added = f"'scope', '{given}'::jsonb, 'given', claims -> 'api_key', 'scp', 'admin'"
        define(shop, f"SELECT claims || jsonb_build_object({added})")
        claims = claims_of(shop.token_of(narrow.text))
        assert (claims["scope"], claims["given"], claims.get("scp")) == (scope, str(narrow.id), None)
    assert shop.key_reason(key.text) is None
    for name in ("api_key", "sid"):
        define(shop, f"SELECT claims || jsonb_build_object('{name}', 'other')")
        shop.fails("22023", "authenticate", "shop", key.text)


def test_a_connection_signs_once_until_the_token_is_half_spent_or_refused(shop: Database) -> None:
    key = shop.api_key().text
    first = shop.token_of(key)
    assert shop.token_of(key) == first
    shop.call("revoke_token", "shop", first)
    second = shop.token_of(key)
    assert second != first
    shop.call("revoke_key", "shop", header_of(second)["kid"])
    shop.call("alter_app", "shop", token_lifetime="2 seconds")
    third = shop.token_of(key)
    time.sleep(1)
    assert shop.token_of(key) != third


ENDINGS = {
    "revoke_api_key": ("SELECT jwt.revoke_api_key(app, id) FROM jwt.api_keys WHERE subject = 'ann'", "revoked"),
    "revoke_subject": ("SELECT jwt.revoke_subject('shop', 'ann')", "revoked"),
    "drop_tenant": ("SELECT jwt.drop_tenant('shop', '7')", "revoked"),
    "erase_subject": ("SELECT jwt.erase_subject('shop', 'ann')", "unknown_api_key"),
    "revoke_access_tokens": ("SELECT jwt.revoke_access_tokens('shop', 'ann')", None),
}


@pytest.mark.parametrize("call", ENDINGS)
def test_a_revocation_covers_tokens_minted_until_its_commit_and_nobody_waits(shop: Database, call: str) -> None:
    (sql, reason), impatient = ENDINGS[call], "-c lock_timeout=2s"
    key, other = shop.api_key({"orgId": 7}).text, shop.api_key({"sub": "bob", "orgId": 8}).text
    tokens = [shop.token_of(key)]
    shop.call("add_tenant", "shop", "7")
    user, admin = shop.another(options=impatient), shop.another(options=impatient)
    user.run("BEGIN")
    user.call("authenticate", "shop", key)
    shop.run("UPDATE jwt._api_key SET last_used_at = '-infinity'")
    with admin.connection.transaction():
        admin.run(sql)
        tokens.append(shop.another(options=impatient).token_of(key))
    if call != "drop_tenant":
        user.sql_fails("28000", "SELECT shop.jwt_claims()")
    assert [shop.reason(token) for token in tokens] == [
        "revoked",
        "unknown_key" if call == "drop_tenant" else "revoked",
    ]
    assert (shop.key_reason(key), shop.key_reason(other)) == (reason, None)


def test_ending_sessions_or_copying_the_claim_touches_no_key(shop: Database) -> None:
    key = shop.api_key()
    shop.call("end_sessions", "shop", "ann")
    assert shop.key_reason(key.text) is None
    own_use = [shop.sign({"api_key": str(key.id)}), shop.login({"api_key": str(key.id)}).access]
    assert [shop.call("revoke_api_key", "shop", key.id) for _ in range(2)] == [True, False]
    assert [shop.reason(token) for token in own_use] == [None, None]


def test_a_request_that_revokes_its_own_key_keeps_its_identity(shop: Database) -> None:
    key = shop.api_key()
    with shop.connection.transaction():
        shop.call("authenticate", "shop", key.text)
        shop.call("revoke_api_key", "shop", key.id)
        assert shop.call("claim", "shop", "sub") == "ann"
    assert shop.key_reason(key.text) == "revoked"


def test_an_ended_key_stays_on_record_for_the_retention_and_its_tokens_stay_refused(shop: Database) -> None:
    key, live = shop.api_key(), shop.api_key()
    token = shop.token_of(key.text)
    shop.call("revoke_api_key", "shop", key.id)
    shop.table("rotate", "shop")
    assert shop.column("SELECT revoked_at IS NULL FROM jwt.api_keys ORDER BY id") == [False, True]
    shop.call("configure", "shop", {"ended_session_retention": "0"})
    assert shop.column("SELECT id FROM jwt.api_keys") == [live.id]
    shop.table("rotate", "shop")
    assert (shop.key_reason(key.text), shop.reason(token)) == ("unknown_api_key", "revoked")
    assert shop.one("SELECT max(expires_at) < now() + '25 hours' FROM jwt._revoked_token")


def test_the_view_and_the_events_show_a_subject_only_with_inspect(shop: Database) -> None:
    key = shop.api_key()
    shop.call("revoke_api_key", "shop", key.id)
    for privilege, suffix in (("monitor", ""), ("inspect", " of ann")):
        role = shop.new_role(privilege)
        assert role.one("SELECT count(*) FROM jwt.api_keys") == bool(suffix)
        assert role.rows("SELECT action, detail FROM jwt.events WHERE action ~ 'api_key' ORDER BY id") == [
            ("create_api_key", f"created API key {key.id}{suffix}"),
            ("revoke_api_key", f"revoked API key {key.id}{suffix}"),
        ]
    shop.call("erase_subject", "shop", "ann")
    assert shop.rows("SELECT FROM jwt.events WHERE detail ~ 'ann' UNION ALL SELECT FROM jwt._api_key") == []


@pytest.mark.parametrize("call", ["reset_app", "drop_app"])
def test_a_reset_or_a_drop_deletes_every_key(shop: Database, call: str) -> None:
    key = shop.api_key()
    shop.call("revoke_api_key", "shop", shop.api_key().id)
    assert shop.key_reason(key.text) is None
    shop.call(call, "shop")
    shop.create_app(if_not_exists=True)
    assert shop.key_reason(key.text) == "unknown_api_key"
    assert (
        shop.rows("SELECT FROM jwt._api_key UNION ALL SELECT FROM jwt._revoked_token WHERE expires_at = 'infinity'")
        == []
    )


def test_health_says_when_keys_cannot_get_tokens(shop: Database) -> None:
    key = shop.api_key()
    shop.call("alter_app", "shop", algorithms="{}")
    assert "critical: the app has API keys" in shop.problems()
    shop.fails("55000", "authenticate", "shop", key.text)
    shop.call("revoke_api_key", "shop", key.id)
    assert "API keys" not in shop.problems()


def test_explain_says_more_with_inspect_and_notes_no_use(shop: Database) -> None:
    shop.create_app("blog")
    key, nobody = shop.api_key(name="deploys"), shop.new_role()

    def failures(db: Database, text: str, app: str = "shop") -> dict[str, str]:
        rows = db.table("explain", app, text)
        assert text[12:24] not in str(rows)
        return {item: detail for item, ok, detail in rows if ok is False}

    assert failures(nobody, key.text) == failures(shop, key.text) == {}
    assert f'key {key.id} is named "deploys"' in str(shop.table("explain", "shop", key.text))
    assert not re.search("deploys|ann", str(nobody.table("explain", "shop", key.text)))
    assert shop.one("SELECT last_used_at FROM jwt.api_keys") is None
    assert "cut short" in failures(nobody, key.text[:-1])["format"]
    assert "in quotes" in failures(nobody, f'"{key.text}"')["format"]
    assert 'belongs to app "shop"' in failures(shop, key.text, "blog")["api_key"]
    shop.call("revoke_subject", "shop", "ann")
    assert failures(nobody, key.text) == {"revocation": "the API key was revoked (reason: revoked)"}
    assert "jwt.revoke_subject revoked the key at" in failures(shop, key.text)["revocation"]

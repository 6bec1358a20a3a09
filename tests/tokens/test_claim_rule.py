"""An app's claim_rule: which rules can be set, and how sessions keep to one."""

import pytest

from tests.support.database import Database

NEVER_TRUE = {
    "$.azp == $client": "variable",
    '$.a == 1 || exists($.b ? (@ == $"x y"))': "variable",
    '$ ? (@.azp == "a")': "filter",
    'strict $.azp ? (@ == ")" || @ starts with "\\"?(")': "filter",
}
FINE = [
    '$.a == "$x" && $."$y" != "$\\"" || $.ok == true',
    'exists($ ? (@.azp == "a"))',
    '"a" == $.azp ? (@ != "b")',
    '$ ? (@.azp == "a").ok',
    "$.ok ? (@ == true)",
    '!($.azp like_regex "^b$")',
    "$.ok",
]


def test_a_rule_that_could_never_be_true_is_refused_with_a_hint(shop: Database) -> None:
    for rule, fault in NEVER_TRUE.items():
        for call in (("alter_app", "shop"), ("create_app", "blog")):
            error = shop.fails("22023", *call, claim_rule=rule)
            assert fault in (error.message_primary or "")
            assert error.message_hint
    token = shop.sign({"azp": "a", "ok": True})
    for rule in FINE:
        shop.call("alter_app", "shop", claim_rule=rule)
        assert (shop.reason(token), "claim_rule" in shop.problems()) == (None, False), rule


@pytest.mark.parametrize("rule", NEVER_TRUE)
def test_such_a_rule_that_is_stored_opens_refuses_tokens_and_is_reported(shop: Database, rule: str) -> None:
    token = shop.sign({"azp": "a", "b": 1})
    shop.run("UPDATE jwt._app SET claim_rule = %s", rule)
    assert shop.reason(token) == "claim_mismatch"
    shop.call("alter_app", "shop", leeway="1 second")
    assert "critical: claim_rule must not" in shop.problems()
    shop.call("alter_app", "shop", claim_rule="true")
    assert (shop.reason(token), "claim_rule" in shop.problems()) == (None, False)


@pytest.mark.parametrize(
    "rule",
    [
        '$.at.datetime() < "2030-01-01 00:00:00+00".datetime()',
        '$.at.datetime("YYYY YYYY") == $.at.datetime()',
        "strict $.m[*].ok",
    ],
)
def test_a_rule_that_cannot_be_evaluated_is_a_mismatch(shop: Database, rule: str) -> None:
    token = shop.sign({"at": "2026-01-01", "m": [{"ok": True}, {}, {"ok": False}]})
    shop.call("alter_app", "shop", claim_rule=rule)
    assert shop.reason(token) == "claim_mismatch"
    assert shop.call("try_authenticate", "shop", token)[1] == "claim_mismatch"
    many = "SELECT count(*) FROM generate_series(1, 100) n WHERE (jwt.try_verify('shop', %s || repeat(' ', n))).valid"
    assert shop.one(many, token) == 0


def test_a_session_gets_no_claims_that_fail_the_rule(db: Database) -> None:
    db.create_app(issuer="me", claim_rule='$.role != "banned" && $.iss == "me" && exists($.sid)')
    login = db.login({"role": "user"})
    for call in (("start_session", "shop"), ("update_session", "shop", login.id)):
        assert "claim_rule" in (db.fails("22023", *call, {"sub": "ann", "role": "banned"}).message_primary or "")
    assert db.column("SELECT claims ->> 'role' FROM jwt.sessions") == ["user"]


def test_mending_a_mistaken_rule_brings_every_session_back(db: Database) -> None:
    db.create_app(refresh_reuse_window="10 minutes")
    plain, parent, stolen = db.login(), db.login(), db.login()
    current = db.refresh(parent)
    db.refresh(db.refresh(stolen))
    rows = "SELECT s::text FROM jwt._session s ORDER BY id"
    db.call("alter_app", "shop", claim_rule='$.typo == "x"')
    before = db.rows(rows)
    assert [db.try_refresh(login.refresh) for login in (plain, parent, current) * 2] == ["claim_mismatch"] * 6
    assert db.rows(rows) == before
    assert db.try_refresh(stolen.refresh) == "reused"
    db.call("alter_app", "shop", claim_rule="true")
    assert db.refresh(parent).refresh == current.refresh
    assert [db.reason(db.refresh(login).access) for login in (plain, current)] == [None] * 2


def test_a_token_that_is_bound_to_a_key_passes_as_a_bearer_token_unless_the_rule_refuses_it(shop: Database) -> None:
    bound, plain = shop.sign({"cnf": {"jkt": "thumbprint"}}), shop.sign()
    assert shop.reason(bound) is None
    shop.call("alter_app", "shop", claim_rule="!exists($.cnf)")
    assert (shop.reason(bound), shop.reason(plain)) == ("claim_mismatch", None)

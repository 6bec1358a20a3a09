"""Promises 1 and 2 on a real cluster: rotation breaks no token and surprises no verifier."""

import re
import time
from datetime import datetime, timedelta

import pytest

from tests.support.database import NO_GRACE, Database, wait_for
from tests.support.tokens import claims_of, header_of

LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]
BRIEF = {"token_lifetime": "1 second", "max_token_lifetime": "1 second", "leeway": "0", **NO_GRACE}


def actions(db: Database, force: bool = False) -> dict[str, str]:
    return {kid: action for *_, kid, action in db.table("rotate", "shop", force)}


def make_due(db: Database) -> None:
    """Once: the next time is a week away."""
    db.run("SELECT jwt.alter_app('shop', rotation_anchor => clock_timestamp())")


def test_rotation_promotes_the_published_next_key_and_keeps_the_old_one_without_its_secret(shop: Database) -> None:
    token, current, next_key = shop.sign(), shop.kid("current"), shop.kid("next")
    assert shop.published() == {current, next_key}
    assert actions(shop) == {}
    make_due(shop)
    assert actions(shop) == {current: "retired", next_key: "activated", shop.kid("next"): "created"}
    assert actions(shop) == {}
    assert header_of(shop.sign())["kid"] == next_key
    assert shop.published() == {current, next_key, shop.kid("next")}
    assert shop.reason(token) is None
    secret, kept = shop.one("SELECT secret, keep_until - since FROM jwt._key WHERE state = 'retired'")
    assert (secret, kept) == (None, timedelta(days=21, seconds=5, minutes=12))


def test_a_retired_hmac_key_still_verifies(db: Database) -> None:
    db.create_app(algorithms="{HS256}")
    token = db.sign()
    actions(db, force=True)
    assert db.another().reason(token) is None


def test_force_waits_for_the_grace_period_even_after_it_is_lowered(shop: Database) -> None:
    def earliest() -> timedelta:
        message = shop.fails("55000", "rotate", "shop", True).message_primary or ""
        return datetime.fromisoformat(re.split("before ", message)[1]) - shop.one("SELECT now()")

    actions(shop, force=True)
    assert timedelta(minutes=11) < earliest() <= timedelta(minutes=12)
    shop.call("alter_app", "shop", jwks_max_age="1 hour")
    assert earliest() > timedelta(minutes=61)
    shop.call("alter_app", "shop", **NO_GRACE)
    assert earliest() > timedelta(minutes=11)
    shop.call("revoke_key", "shop", shop.kid("next"))
    assert earliest() > timedelta(minutes=61)
    make_due(shop)
    assert actions(shop) == {}


def test_a_token_outlives_a_lowered_cap_and_its_key_goes_only_after_it(db: Database) -> None:
    db.create_app(**BRIEF)
    db.call("alter_app", "shop", max_token_lifetime="8 seconds")
    token, long_lived = db.sign(expires_in="8 seconds"), db.kid("current")
    db.call("alter_app", "shop", max_token_lifetime="1 second")
    actions(db, force=True)
    brief = db.kid("current")
    actions(db, force=True)
    assert wait_for(lambda: actions(db)) == {brief: "removed"}
    assert db.reason(token) is None
    assert wait_for(lambda: actions(db)) == {long_lived: "removed"}
    assert time.time() >= claims_of(token)["exp"]


def test_min_key_age_keeps_a_key_published(db: Database) -> None:
    db.create_app(min_key_age="45 days", **BRIEF)
    old = db.kid("current")
    actions(db, force=True)
    time.sleep(1.1)
    assert actions(db) == {}
    assert db.one("SELECT keep_until - created_at FROM jwt.keys WHERE kid = %s", old) == timedelta(days=45)
    db.call("alter_app", "shop", min_key_age="0")
    assert actions(db) == {old: "removed"}


def test_a_job_that_ticks_on_the_period_skips_no_rotation(db: Database) -> None:
    db.create_app(rotation_interval="2 seconds", **NO_GRACE)
    for tick in range(1, 4):
        db.run("SELECT pg_sleep_until(rotation_anchor + %s * rotation_interval) FROM jwt.apps", tick)
        assert "activated" in actions(db).values()


def test_changing_algorithms_retires_the_dropped_line_and_keeps_its_tokens(shop: Database) -> None:
    token = shop.sign()
    shop.call("alter_app", "shop", algorithms="{EdDSA}")
    assert "cached key sets do not have" in shop.notices[0]
    assert shop.rows("SELECT algorithm, state FROM jwt.keys ORDER BY 1, 2") == [
        *[("ES256", "retired")] * 2,
        *[("EdDSA", "current"), ("EdDSA", "next")],
    ]
    assert header_of(shop.sign())["alg"] == "EdDSA"
    assert shop.reason(token) is None
    assert header_of(token)["kid"] in shop.published()


def test_moving_an_algorithm_to_the_front_warns_until_cached_key_sets_have_its_key(db: Database) -> None:
    def warns(algorithms: str, **settings: str) -> bool:
        db.notices.clear()
        db.call("alter_app", "shop", algorithms=algorithms, **settings)
        return any("cached key sets do not have" in notice for notice in db.notices)

    db.create_app(algorithms="{ES256,ES384}")
    assert not warns("{ES384,ES256}"), "both have been there from the start"
    assert not warns("{ES256,EdDSA,HS256}")
    assert [warns(algorithms) for algorithms in ("{EdDSA,ES256,HS256}", "{EdDSA,HS256,ES256}")] == [True, False]
    assert not warns("{HS256,EdDSA,ES256}")
    db.run(
        "UPDATE jwt._key SET created_at = created_at - '12 minutes'::interval, since = since - '12 minutes'::interval"
    )
    assert not warns("{EdDSA,ES256}")
    assert not warns("{EdDSA,ES512}", **NO_GRACE)
    assert warns("{ES512}"), "key sets are still cached under the old grace period"


def test_static_keys_never_rotate_and_the_newest_signs(shop: Database) -> None:
    first = shop.call("add_static_key", "shop")
    token = shop.sign(static_key=True)
    second = shop.call("add_static_key", "shop", "EdDSA")
    assert not {first, second} & actions(shop, force=True).keys()
    assert first.startswith("s-")
    assert {first, second} < shop.published()
    assert header_of(shop.sign(static_key=True))["kid"] == second
    assert header_of(shop.sign(static_key=True, algorithm="ES256"))["kid"] == first
    assert shop.reason(token) is None


@pytest.mark.parametrize("level", LEVELS)
def test_sixteen_connections_rotating_at_once_make_one_rotation(shop: Database, level: str) -> None:
    def rotate(db: Database) -> int:
        changes = actions(db)
        db.run("COMMIT")
        return len(changes)

    make_due(shop)
    assert sorted(shop.race(16, rotate, f"BEGIN ISOLATION LEVEL {level}; SELECT shop.jwt_sign()")) == [0] * 15 + [3]
    assert shop.column("SELECT state FROM jwt.keys ORDER BY 1") == ["current", "next", "retired"]


@pytest.mark.parametrize(("begin", "undo"), [("BEGIN", "ROLLBACK"), ("BEGIN; SAVEPOINT s", "ROLLBACK TO s")])
def test_a_rolled_back_rotation_leaves_nothing_in_any_cache(db: Database, begin: str, undo: str) -> None:
    db.create_app(**NO_GRACE)
    before = (db.published(), header_of(db.sign())["kid"])
    db.run(begin)
    for _ in range(2):
        actions(db, force=True)
        token = db.sign()
        assert (db.reason(token), len(db.published()) > 2) == (None, True)
    db.run(undo)
    assert (db.published(), header_of(db.sign())["kid"]) == before
    assert db.reason(token) == "unknown_key"
    db.run("COMMIT")
    assert db.column("SELECT state FROM jwt.keys ORDER BY 1") == ["current", "next"]


def test_an_open_rotation_holds_up_no_reader_and_no_token_revocation(shop: Database) -> None:
    before = (shop.published(), shop.kid("current"))
    shop.run("BEGIN")
    actions(shop, force=True)
    other = shop.another(options="-c lock_timeout=1s")
    token = other.sign()
    assert (other.published(), header_of(token)["kid"]) == before
    assert other.call("consume", "shop", token)


def test_rotate_all_reports_every_app_it_may_rotate_and_goes_on_after_a_failure(shop: Database) -> None:
    role = shop.new_role("rotate")
    for app in ("a_blocked", "b_quiet", "c_foreign"):
        shop.create_app(app)
    for app in ("a_blocked", "b_quiet"):
        shop.call("grant", app, "rotate", role.user)
    make_due(shop)
    shop.run("BEGIN; SELECT jwt.add_static_key('a_blocked')")
    role.run("SET lock_timeout = '200ms'")
    assert [(row[0], row[-1]) for row in role.table("rotate_all")] == [
        ("a_blocked", "failed: canceling statement due to lock timeout"),
        ("b_quiet", "unchanged"),
        *[("shop", action) for action in ("retired", "activated", "created")],
    ]
    assert "a_blocked" in role.notices[0]
    role.run("SET lock_timeout = 0; SET statement_timeout = '200ms'")
    role.fails("57014", "rotate_all")

"""Dropping a tenant and changing the timeouts reach many sessions, and hold up none of the others."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from tests.support.database import Database, Login

IMPATIENT = "-c lock_timeout=5s"
CHANGES: dict[str, Callable[[Database], object]] = {
    "drop_tenant": lambda db: db.call("drop_tenant", "shop", "acme"),
    "lower idle timeout": lambda db: db.call("alter_app", "shop", session_idle_timeout="1 day"),
    "lower lifetime": lambda db: db.call("alter_app", "shop", session_lifetime="1 day"),
    "raise": lambda db: db.call("alter_app", "shop", session_idle_timeout="90 days"),
}
# What a session is refused as, if a refresh raced the change. Such a refresh has made up for the idle time.
ENDS = {"drop_tenant": "revoked", "lower idle timeout": "revoked", "lower lifetime": "expired"}


@pytest.fixture
def shop(db: Database) -> Database:
    db.create_app()
    for tenant in ("acme", "globex"):
        db.call("add_tenant", "shop", tenant)
    return db


def old_login(db: Database, subject: str = "ann") -> Login:
    """Two days old, and of acme. Its first token is from before that, so the app's own key signed it."""
    login = db.login({"sub": subject})
    db.call("update_session", "shop", login.id, {"sub": subject, "orgId": "acme"})
    earlier = "created_at = created_at - '2 days'::interval, refreshed_at = refreshed_at - '2 days'::interval"
    db.run(f"UPDATE jwt._session SET {earlier} WHERE id = %s", login.id)
    return login


@pytest.mark.parametrize("orgs", [("acme", "globex"), ("globex", "acme")], ids=["own tenants", "each other's"])
def test_two_transactions_that_each_revoke_a_user_and_drop_a_tenant_do_not_deadlock(
    shop: Database, orgs: tuple[str, str]
) -> None:
    logins = [shop.login({"sub": name, "orgId": org}) for name, org in zip(("ann", "bob"), orgs, strict=True)]
    first, second = shop.another(options=IMPATIENT), shop.another()
    for db, name in ((first, "ann"), (second, "bob")):
        db.run("BEGIN")
        db.call("revoke_subject", "shop", name)
    first.call("drop_tenant", "shop", "acme")
    with ThreadPoolExecutor(1) as pool:
        dropped = pool.submit(second.call, "drop_tenant", "shop", "globex")
        shop.wait_until_blocked(second)
        user = shop.another(options=IMPATIENT)
        user.refresh(user.login({"sub": "cy"}))
        first.run("COMMIT")
        dropped.result()
    second.run("COMMIT")
    assert [shop.try_refresh(login.refresh) for login in logins] == ["revoked"] * 2


@pytest.mark.parametrize("change", CHANGES)
def test_an_open_change_holds_up_no_login_refresh_or_logout(shop: Database, change: str) -> None:
    user, earlier = shop.another(options=IMPATIENT), shop.login({"sub": "bob"})
    old_login(shop)
    with shop.connection.transaction():
        CHANGES[change](shop)
        during = user.refresh(user.login({"sub": "cy", "orgId": "globex"}))
        assert user.call("logout", "shop", user.refresh(earlier).refresh)
        user.call("revoke_subject", "shop", "bob")
    assert shop.column("SELECT id FROM jwt.sessions WHERE subject <> 'ann'") == [during.id]
    assert user.reason(user.refresh(during).access) is None


@pytest.mark.parametrize("first", ["the refresh", "the change"])
@pytest.mark.parametrize("change", ENDS)
def test_a_change_waits_for_no_refresh_and_still_ends_its_session(shop: Database, change: str, first: str) -> None:
    login, user, admin = old_login(shop), shop.another(options=IMPATIENT), shop.another(options=IMPATIENT)
    for db in (user, admin):
        db.run("BEGIN")
    if first == "the change":
        CHANGES[change](admin)
    raced = user.refresh(login)
    if first == "the refresh":
        CHANGES[change](admin)
    for db in (admin, user):
        db.run("COMMIT")
    ended_at = shop.one("SELECT ended_at FROM jwt.ended_sessions")
    shop.call("alter_app", "shop", session_lifetime="9 years")
    # Once the session is only on record, its cause decides the reason.
    for refusal in (ENDS[change], "revoked" if change == "drop_tenant" else "expired"):
        assert shop.rows("SELECT * FROM jwt.sessions") == []
        assert shop.reason(login.access) == "revoked"
        assert shop.reason(raced.access) == ("unknown_key" if change == "drop_tenant" else "revoked")
        assert f"(reason: {refusal})" in shop.one("SELECT detail FROM shop.jwt_explain(%s) WHERE NOT ok", raced.refresh)
        assert shop.one("SELECT ended_at FROM jwt.ended_sessions") == ended_at
        assert shop.try_refresh(raced.refresh) == refusal
        shop.table("rotate", "shop")
    assert shop.one("SELECT count(*) FROM jwt._session") == 0
    assert shop.one("SELECT max(expires_at) < now() + '1 hour' FROM jwt._revoked_token")


def test_a_login_that_commits_after_its_tenant_was_dropped_and_added_again_is_ended(shop: Database) -> None:
    slow = shop.another()
    with slow.connection.transaction():
        login = slow.login({"orgId": "acme"})
        admin = shop.another(options=IMPATIENT)
        admin.call("drop_tenant", "shop", "acme")
        admin.call("add_tenant", "shop", "acme")
        admin.table("rotate", "shop")
    later = shop.login({"orgId": "acme"})
    assert shop.column("SELECT id FROM jwt.sessions") == [later.id]
    shop.fails("42704", "update_session", "shop", login.id, {"sub": "ann"})
    assert (shop.try_refresh(login.refresh), shop.reason(login.access)) == ("revoked", "unknown_key")
    assert shop.reason(shop.refresh(later).access) is None


def test_dropping_a_tenant_ends_a_session_that_names_it_though_its_keys_never_signed(shop: Database) -> None:
    named, numbered, other = (shop.login({"orgId": org}) for org in ("7", 7, "77"))
    shop.call("add_tenant", "shop", "7")
    for tenant in ("7", "acme", "globex"):
        shop.call("drop_tenant", "shop", tenant)
    shop.call("alter_app", "shop", tenant_claim="team")
    assert shop.column("SELECT id FROM jwt.sessions") == [other.id]
    assert [shop.reason(login.access) for login in (named, numbered, other)] == ["revoked", "revoked", None]
    assert [shop.try_refresh(login.refresh) for login in (named, numbered)] == ["revoked"] * 2


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_that_is_rolled_back_never_happened(shop: Database, change: str) -> None:
    login = old_login(shop)
    before = shop.rows("SELECT * FROM jwt.sessions")
    with shop.connection.transaction(force_rollback=True):
        CHANGES[change](shop)
        assert shop.rows("SELECT * FROM jwt.sessions") != before
    assert (shop.rows("SELECT * FROM jwt.sessions"), shop.reason(login.access)) == (before, None)
    assert shop.reason(shop.refresh(login).access) is None


def test_a_session_that_nobody_touches_follows_each_change_in_turn(db: Database) -> None:
    db.create_app(session_idle_timeout="2 seconds")
    extended = db.login()
    db.call("alter_app", "shop", session_idle_timeout="1 hour")
    time.sleep(2)
    db.table("rotate", "shop")
    assert db.rows("SELECT expires_at - refreshed_at FROM jwt.sessions") == [(timedelta(hours=1),)]
    extended, runs_out = db.refresh(extended), db.login()
    db.call("alter_app", "shop", session_idle_timeout="3 seconds")
    time.sleep(1.5)
    extended = db.refresh(extended)
    time.sleep(1.6)
    db.call("alter_app", "shop", session_idle_timeout="1 hour")
    assert db.column("SELECT id FROM jwt.sessions") == [extended.id]
    assert db.try_refresh(runs_out.refresh) == "expired"


@pytest.mark.parametrize("call", ["refresh", "logout"])
def test_a_session_that_was_found_to_have_run_out_is_not_revived_by_a_raise_that_commits_later(
    db: Database, call: str
) -> None:
    db.create_app(session_idle_timeout="2 seconds")
    login, user = db.login(), db.another(options=IMPATIENT)
    with db.connection.transaction():
        db.call("alter_app", "shop", session_idle_timeout="1 hour")
        time.sleep(2)
        assert user.table(call, "shop", login.refresh)[0][0] is False
    assert (db.rows("SELECT * FROM jwt.sessions"), db.try_refresh(login.refresh)) == ([], "expired")


def test_rotate_forgets_a_change_once_every_session_has_seen_it(shop: Database) -> None:
    def rotate_two_days_later() -> int:
        shop.run("UPDATE jwt._session_change SET made_at = made_at - '2 days'::interval")
        shop.table("rotate", "shop")
        return int(shop.one("SELECT count(*) FROM jwt._session_change"))

    idle, slow = shop.login(), shop.another()
    slow.run("BEGIN")
    forgotten = slow.login({"orgId": "acme"})
    shop.call("drop_tenant", "shop", "acme")
    for days in (40, 50):
        shop.call("alter_app", "shop", session_idle_timeout=f"{days} days")
    assert rotate_two_days_later() == 3
    idle = shop.refresh(idle)
    assert rotate_two_days_later() == 0
    slow.run("COMMIT")
    assert shop.rows("SELECT id, expires_at - refreshed_at FROM jwt.sessions") == [(idle.id, timedelta(50))]
    assert shop.try_refresh(forgotten.refresh) == "revoked"


def test_many_dropped_tenants_cost_the_other_sessions_no_look_up(shop: Database) -> None:
    for tenant in ("stays", "named", "signed", *map(str, range(20))):
        shop.call("add_tenant", "shop", tenant)
    live = [shop.login(claims) for claims in ({}, {"orgId": "stays"}, {"orgId": "no tenant"})]
    named, signed, numbered = shop.login(), shop.login({"orgId": "signed"}), shop.login({"orgId": 7})
    shop.call("update_session", "shop", named.id, {"sub": "ann", "orgId": "named"})
    shop.call("update_session", "shop", signed.id, {"sub": "ann"})
    shop.run("SELECT jwt.drop_tenant(app, tenant) FROM jwt.tenants WHERE tenant <> 'stays'")
    assert shop.column("SELECT id FROM jwt.sessions ORDER BY id") == [login.id for login in live]
    shop.table("rotate", "shop")
    assert {shop.try_refresh(login.refresh) for login in (named, signed, numbered)} == {"revoked"}

    with shop.connection.transaction():
        shop.run("SET LOCAL enable_indexscan = off; SET LOCAL enable_bitmapscan = off")
        before = shop.index_scans("_session", "_revoked_token")
        assert shop.one("SELECT count(*) FROM jwt.sessions") == 3
        assert shop.index_scans("_session", "_revoked_token") == before

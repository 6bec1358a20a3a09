"""API keys beside other transactions, on a standby, and under a wrong clock."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.cluster import Cluster
from tests.support.database import Database, wait_for
from tests.support.tokens import claims_of
from tests.support.users import add_users

LAST_USE = "SELECT last_used_at FROM jwt.api_keys"
IMPATIENT = "-c lock_timeout=2s"


def test_a_use_is_noted_once_a_minute_with_no_transaction_id_even_if_it_rolls_back(shop: Database) -> None:
    key = shop.api_key().text
    shop.run("BEGIN READ ONLY")
    shop.call("authenticate", "shop", key)
    shop.run("COMMIT")
    assert shop.one(LAST_USE) is None
    with shop.connection.transaction(force_rollback=True):
        shop.call("authenticate", "shop", key)
        assert shop.one("SELECT pg_current_xact_id_if_assigned()") is None
    first = shop.one(LAST_USE)
    assert first is not None
    assert shop.another().key_reason(key) is None
    assert shop.one(LAST_USE) == first
    for off_by in ("-61 seconds", "1 year"):
        shop.run("UPDATE jwt._api_key SET last_used_at = now() + %s", off_by)
        assert shop.key_reason(key) is None
        assert shop.one("SELECT abs(extract(epoch FROM last_used_at - now())) < 30 FROM jwt.api_keys")


def test_noting_a_use_neither_waits_nor_fails_under_serializable(shop: Database) -> None:
    keys = [shop.api_key().text for _ in range(2)]
    users = [shop.another(options=IMPATIENT) for _ in keys]
    shop.run("BEGIN; SELECT FROM jwt._api_key FOR UPDATE; LOCK jwt._api_key IN EXCLUSIVE MODE")
    for user in users:
        user.run("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT * FROM jwt.api_keys")
    for user, key in zip(users, keys, strict=True):
        user.call("authenticate", "shop", key)
    for db in (*users, shop):
        db.run("COMMIT")
    assert None not in shop.column(LAST_USE)


def test_no_token_keeps_an_old_role_when_revocations_commit_out_of_order(shop: Database) -> None:
    add_users(shop, "postgres")
    key, slow, user = shop.api_key().text, shop.another(), shop.another()
    with ThreadPoolExecutor(1) as pool:
        with slow.connection.transaction():
            slow.run("UPDATE users SET role = 'guest' WHERE id = 'ann'")
            shop.call("revoke_access_tokens", "shop", "ann")
            minting = pool.submit(user.token_of, key)
            shop.wait_until_blocked(user)
        assert (claims_of(minting.result())["role"], shop.reason(minting.result())) == ("guest", None)


def test_a_snapshot_from_before_a_change_of_role_gives_no_token(shop: Database) -> None:
    add_users(shop, "postgres")
    key, user = shop.api_key().text, shop.another()
    user.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    shop.run("UPDATE users SET role = 'guest'")
    user.fails("40001", "authenticate", "shop", key)


@pytest.mark.parametrize("call", [("revoke_subject", "ann"), ("drop_tenant", "acme")])
def test_a_key_that_has_yet_to_commit_is_revoked_too(shop: Database, call: tuple[str, str]) -> None:
    shop.call("add_tenant", "shop", "acme")
    slow, admin = shop.another(), shop.another()
    with ThreadPoolExecutor(1) as pool:
        with slow.connection.transaction():
            key = slow.api_key({"orgId": "acme"})
            revoking = pool.submit(admin.call, call[0], "shop", call[1])
            shop.wait_until_blocked(admin)
        revoking.result()
    assert shop.key_reason(key.text) == "revoked"


def test_a_standby_takes_keys_and_a_revocation_covers_what_it_minted_while_behind(
    new_cluster: Callable[[], Cluster],
) -> None:
    primary = new_cluster().init().start({"wal_consistency_checking": "all"})
    with primary.new_database() as db:
        db.create_app()
        add_users(db, "postgres")
        db.call("configure", "shop", {"exchange_audiences": ["billing"]})
        key = db.api_key().text
        standby = db.another(host=str(new_cluster().follow(primary).start().home))
        assert (standby.key_reason(key), db.one(LAST_USE)) == (None, None)
        assert db.key_reason(key) is None
        assert wait_for(lambda: standby.one(LAST_USE)) == db.one(LAST_USE)
        standby.run("SELECT pg_wal_replay_pause()")
        wait_for(lambda: standby.one("SELECT pg_get_wal_replay_pause_state()") == "paused")
        db.run("UPDATE users SET role = 'guest'")
        stale = [standby.another().token_of(key), standby.call("exchange", "shop", key, "billing")[0]]
        assert [claims_of(token)["role"] for token in stale] == ["member"] * 2
        assert [db.reason(stale[0]), db.reason(stale[1], audience="billing")] == ["revoked"] * 2
        standby.run("SELECT pg_wal_replay_resume()")
        wait_for(lambda: claims_of(standby.token_of(key))["role"] == "guest")


def test_a_wrong_clock_neither_revives_nor_prolongs_nor_loses_a_key(new_cluster: Callable[[], Cluster]) -> None:
    cluster = new_cluster().init().with_movable_clock().start()
    with cluster.new_database() as db:
        db.create_app()
        kept, revoked = (db.api_key({"sub": name}, expires_in="30 days") for name in ("ann", "bob"))
        token = db.token_of(kept.text)
        cluster.set_clock("-2")
        db.call("revoke_access_tokens", "shop", "ann")
        assert (db.reason(token), db.key_reason(kept.text)) == ("revoked", None)
        db.table("rotate", "shop")
        cluster.set_clock("+365d")
        db.table("rotate", "shop")
        db.call("revoke_api_key", "shop", revoked.id)
        early = db.api_key(expires_in="1 day")
        cluster.set_clock("+0")
        assert "an API key is dated in the future" in db.problems()
        db.table("rotate", "shop")
        assert [db.key_reason(key.text) for key in (kept, revoked, early)] == [None, "revoked", None]
        assert db.one("SELECT expires_at < now() + '25 hours' FROM jwt.api_keys WHERE id = %s", early.id)
        assert "critical" not in db.problems()


def test_a_token_from_while_a_change_stayed_open_is_refused_until_it_expires(
    new_cluster: Callable[[], Cluster],
) -> None:
    cluster = new_cluster().init().with_movable_clock().start()
    with cluster.new_database() as db:
        db.create_app(token_lifetime="1 hour", max_token_lifetime="1 hour")
        key, slow = db.api_key().text, db.another()
        with slow.connection.transaction():
            slow.call("revoke_access_tokens", "shop", "ann")
            cluster.set_clock("+40m")
            token = db.token_of(key)
        cluster.set_clock("+80m")
        db.table("rotate", "shop")
        assert db.reason(token) == "revoked"


def test_an_erasure_and_a_dropped_tenant_do_not_deadlock(shop: Database) -> None:
    shop.call("add_tenant", "shop", "acme")
    key, dropper, eraser = shop.api_key({"orgId": "acme"}), shop.another(), shop.another()
    with ThreadPoolExecutor(1) as pool:
        with dropper.connection.transaction():
            dropper.call("add_tenant", "shop", "other")
            erasing = pool.submit(eraser.call, "erase_subject", "shop", "ann")
            shop.wait_until_blocked(eraser)
            dropper.call("drop_tenant", "shop", "acme")
        erasing.result()
    assert shop.key_reason(key.text) == "unknown_api_key"

"""The locks that the extension takes on names and ids."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.cluster import Cluster
from tests.support.database import NO_GRACE, Database, wait_for

# The two parts of the hash of the app name `shop`, and of that of the jti `j`.
HASHES = [("jwt._app", 125102835, -30125), ("jwt._revoked_token", 931990832, 278)]


@pytest.mark.parametrize("version", ["0.3.0", "0.4.0"])
def test_every_build_takes_the_same_lock_for_the_same_name(cluster: Cluster, version: str) -> None:
    """Two builds are connected at once during an upgrade, so these numbers must never change."""
    locks = """SELECT locktype, classid::bigint, objid::bigint, objsubid FROM pg_locks
        WHERE pid = %s AND locktype IN ('object', 'advisory') AND mode = 'ExclusiveLock'"""
    with cluster.new_database(version=version) as db:
        with db.connection.transaction():
            db.create_app()
            taken = db.rows(locks, db.pid)
        holder, revoker = db.another(), db.another()
        with ThreadPoolExecutor(1) as pool, holder.connection.transaction():
            holder.run("ALTER INDEX jwt._revoked_token_pkey SET TABLESPACE pg_default")
            pool.submit(revoker.call, "revoke_token", "shop", "j", "infinity")
            db.wait_until_blocked(revoker)
            taken += db.rows(locks, revoker.pid)

        def oid(name: str) -> int:
            return int(db.one("SELECT %s::regclass::oid", name))

        assert taken == [("advisory", oid("pg_class"), low ^ oid(table), high | 0x100) for table, low, high in HASHES]


def test_pg_describe_object_takes_every_lock_and_unlocking_all_advisory_locks_gives_up_none(shop: Database) -> None:
    ours = "SELECT pg_describe_object(classid, objid, objsubid) FROM pg_locks WHERE pid = %s AND locktype = 'advisory'"
    with shop.connection.transaction():
        shop.create_app("blog")
        shop.login()
        shop.call("drop_app", "blog")
        shop.run("SELECT pg_advisory_unlock_all()")
        assert shop.column(ours, shop.pid) == [None] * 3
        assert shop.column("SELECT pg_describe_object(classid, objid, objsubid) FROM pg_locks WHERE pid = %s", shop.pid)


@pytest.mark.parametrize(
    "call",
    [
        "rotate('shop', force => true)",
        "rotate_all()",
        "alter_app('shop', algorithms => '{RS256,PS256}')",
    ],
)
def test_revoke_key_does_not_wait_while_another_call_makes_rsa_keys(db: Database, call: str) -> None:
    db.create_app("another")
    db.create_app(algorithms="{RS256}", rotation_interval="1 second", **NO_GRACE)
    db.run("SELECT jwt.add_tenant('shop', n::text) FROM generate_series(1, 8) n")
    leaked = {app: db.call("add_static_key", app, "ES256") for app in ("another", "shop")}
    # Nine keys of this size take many seconds.
    db.run("SELECT jwt.alter_app('shop', rsa_bits => 4096), pg_sleep(1); SET lock_timeout = '200ms'")
    maker = db.another()
    with ThreadPoolExecutor(1) as pool:
        making = pool.submit(maker.sql_fails, "57014", f"SELECT jwt.{call}")
        wait_for(lambda: maker.processor_seconds() > 0.3)
        try:
            for app, kid in leaked.items():
                db.call("revoke_key", app, kid)
        finally:
            db.run("SELECT pg_cancel_backend(%s)", maker.pid)
        making.result()


def test_keys_that_were_made_ahead_give_way_to_settings_that_changed_meanwhile(db: Database) -> None:
    db.create_app(algorithms="{RS256}", **NO_GRACE)
    rotator = db.another()
    with ThreadPoolExecutor(1) as pool:
        with db.connection.transaction():
            db.call("alter_app", "shop", rsa_bits=3072)
            rotating = pool.submit(rotator.table, "rotate", "shop", True)
            db.wait_until_blocked(rotator)
        rotating.result()
    assert db.one("SELECT length(public_jwk ->> 'n') * 6 FROM jwt.keys WHERE state = 'next'") == 3072

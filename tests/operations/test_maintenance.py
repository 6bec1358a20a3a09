"""A DBA's work on the extension's tables breaks no promise, even while connections are in the middle of a call."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import psycopg
import pytest

from tests.support.cluster import HAS_REPACK, Cluster
from tests.support.database import NO_GRACE, Database, wait_for
from tests.support.scene import exercise
from tests.support.tokens import header_of

READ_TO_VERIFY = ["_app", "_key", "_revoked_token", "_revoked_subject"]


def verify_behind_vacuum_full(shop: Database, table: str, token: str) -> Database:
    """A connection that took in an invalidation of the table while it was opening it."""
    warm, holder, vacuum = shop.another(), shop.another(), shop.another()
    holder.run(f"BEGIN; LOCK jwt.{table} IN ACCESS SHARE MODE")
    with ThreadPoolExecutor(2) as pool:
        vacuumed = pool.submit(vacuum.run, f"VACUUM FULL jwt.{table}")
        shop.wait_until_blocked(vacuum)
        verified = pool.submit(warm.call, "verify", "shop", token)
        shop.wait_until_blocked(warm)
        holder.run("COMMIT")
        vacuumed.result()
        assert verified.result()["sub"] == "u"
    return warm


@pytest.mark.parametrize("table", READ_TO_VERIFY)
def test_a_connection_that_waited_for_a_table_still_hears_of_a_revoked_key(shop: Database, table: str) -> None:
    token = shop.sign({"sub": "u"})
    warm = verify_behind_vacuum_full(shop, table, token)
    shop.call("revoke_key", "shop", header_of(token)["kid"])
    assert warm.reason(token) == "key_revoked"


@pytest.mark.parametrize("table", READ_TO_VERIFY)
def test_a_connection_that_waited_for_a_table_finds_its_rebuilt_index(shop: Database, table: str) -> None:
    warm = verify_behind_vacuum_full(shop, table, shop.sign({"sub": "u"}))
    shop.run(f"REINDEX TABLE CONCURRENTLY jwt.{table}")
    shop.call("add_static_key", "shop")
    assert warm.reason(shop.sign({"sub": "v"}, static_key=True)) is None


def test_no_long_key_is_lost_when_its_table_is_reindexed_and_rewritten_under_an_old_snapshot(
    new_cluster: Callable[[], Cluster],
) -> None:
    """The new TOAST index leaves out the values of old row versions, which a rewrite must still copy."""
    first = new_cluster().init().start({"wal_receiver_status_interval": 1})
    with first.new_database() as primary:
        primary.create_app(algorithms="{ML-DSA-87}", **NO_GRACE)
        standby = primary.another(host=str(new_cluster().start_in_step_with(first).home))
        token = primary.sign()

        def rewrite() -> bool:
            with suppress(psycopg.errors.DataCorrupted):
                primary.run("VACUUM FULL jwt._key")
                return True
            return False

        standby.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
        wait_for(lambda: primary.one("SELECT backend_xmin FROM pg_stat_replication"))
        primary.table("rotate", "shop", True)
        primary.run("REINDEX TABLE CONCURRENTLY jwt._key")
        published = primary.published()
        # The manual warns of this failure. Without it, the test would not be in the state that it is about.
        assert "missing chunk" in (primary.sql_fails("XX001", "VACUUM FULL jwt._key").message_primary or "")
        for db in (primary.another(), standby):
            assert (db.reason(token), db.published()) == (None, published)
        standby.run("COMMIT")
        wait_for(rewrite)
        assert primary.another().reason(token) is None


def during_repack(cluster: Cluster, db: Database, table: str, work: Callable[[], object]) -> None:
    """Works after pg_repack has copied the table, which it then keeps waiting for an older transaction."""
    db.run("CREATE EXTENSION IF NOT EXISTS pg_repack")
    copy = f"repack.table_{db.one('SELECT %s::regclass::oid', f'jwt.{table}')}"
    older = db.another()
    with ThreadPoolExecutor(1) as pool:
        with older.connection.transaction():
            older.run("SELECT")
            repack = pool.submit(cluster.run, "pg_repack", "--table", f"jwt.{table}", db.name)
            wait_for(lambda: db.one("SELECT to_regclass(%s)", copy) or repack.done())
            work()
            assert not repack.done()
        assert "ERROR" not in repack.result()


@pytest.mark.skipif(not HAS_REPACK, reason="this server has no pg_repack")
def test_pg_repack_loses_nothing_that_is_written_while_it_runs(cluster: Cluster, shop: Database) -> None:
    link, leaked, minted = shop.sign(), shop.sign(), []
    during_repack(cluster, shop, "_revoked_token", lambda: shop.call("consume", "shop", link))
    assert shop.reason(link) == "revoked"

    def change_keys() -> None:
        shop.call("revoke_key", "shop", header_of(leaked)["kid"])
        shop.call("drop_tenant", "shop", "acme")
        shop.call("add_static_key", "shop")
        minted.append(shop.sign(static_key=True))

    shop.call("add_tenant", "shop", "acme")
    dropped = shop.sign({"orgId": "acme"})
    during_repack(cluster, shop, "_key", change_keys)
    assert [shop.reason(token) for token in (leaked, dropped, *minted)] == ["key_revoked", "unknown_key", None]


@pytest.mark.skipif(not HAS_REPACK, reason="this server has no pg_repack")
def test_pg_repacks_copy_of_a_table_has_no_row_security(cluster: Cluster, shop: Database) -> None:
    """docs/operations.md warns of all this."""
    reader, writer, nobody = shop.new_role(), shop.new_role(), shop.new_role()
    shop.run(f"GRANT pg_read_all_data TO {reader.user}; GRANT pg_write_all_data TO {writer.user}")
    shop.login(device={"name": "laptop"})
    revoked = shop.sign()
    shop.call("revoke_token", "shop", revoked)

    def copy_of(table: str) -> str:
        return f"repack.table_{shop.one('SELECT %s::regclass::oid', f'jwt.{table}')}"

    def read(table: str) -> None:
        assert reader.rows(f"SELECT * FROM {copy_of(table)}") == shop.rows(f"SELECT * FROM jwt.{table}") != []
        nobody.sql_fails("42501", f"SELECT FROM {copy_of(table)}")

    for table in ("_key", "_session", "_event"):
        during_repack(cluster, shop, table, partial(read, table))
    during_repack(cluster, shop, "_revoked_token", lambda: writer.run(f"DELETE FROM {copy_of('_revoked_token')}"))
    assert shop.reason(revoked) is None


def test_partial_and_expression_indexes_are_kept_up(shop: Database) -> None:
    shop.run("CREATE INDEX ON jwt._key (upper(kid)) WHERE state = 'retired'")
    kid = shop.kid("current")
    shop.table("rotate", "shop", True)
    sql = "SELECT kid FROM jwt._key WHERE upper(kid) = upper(%s) AND state = 'retired'"
    shop.run("DROP INDEX jwt._key_by_state; SET enable_seqscan = off")
    assert "_key_upper_idx" in str(shop.column(f"EXPLAIN {sql}", kid))
    assert shop.column(sql, kid) == [kid]


@pytest.mark.skipif(not HAS_REPACK, reason="this server has no pg_repack")
def test_pg_repack_loses_nothing_even_when_another_role_may_add_triggers(cluster: Cluster, shop: Database) -> None:
    link = shop.sign()
    shop.run(f"GRANT ALL ON jwt._revoked_token TO {shop.new_role().user}")
    during_repack(cluster, shop, "_revoked_token", lambda: shop.call("consume", "shop", link))
    assert shop.reason(link) == "revoked"


def test_columns_that_the_library_does_not_know_are_filled_kept_and_can_go_again(shop: Database) -> None:
    tables = shop.column("SELECT tablename FROM pg_tables WHERE schemaname = 'jwt'")
    warm, note = shop.another(), shop.one("SELECT string_agg(md5(n::text), '') FROM generate_series(1, 400) n")
    exercise(warm)
    for table in tables:
        shop.run(f"ALTER TABLE jwt.{table} ADD note text, ADD level int NOT NULL DEFAULT 7")
        shop.run(f"ALTER TABLE jwt.{table} ALTER level SET DEFAULT 4 + 4")
    shop.run("UPDATE jwt._app SET note = %s", note)
    exercise(warm)
    assert shop.rows("SELECT note, level FROM jwt._app") == [(note, 7)]
    assert shop.rows("SELECT DISTINCT note, level FROM jwt._revoked_token ORDER BY 2") == [(None, 7), (None, 8)]
    for table in tables:
        shop.run(f"ALTER TABLE jwt.{table} DROP note, DROP level")
    exercise(warm)


@pytest.mark.parametrize(
    ("damage", "named"),
    [
        ("ALTER TABLE jwt._key ALTER public_key TYPE bigint USING 1", '"public_key"'),
        ("ALTER TABLE jwt._app ALTER issuer TYPE int USING 1", '"issuer"'),
        ("ALTER TABLE jwt._app RENAME audience TO aud", '"audience"'),
        ("ALTER TABLE jwt._app DROP tenant_claim", '"tenant_claim"'),
        ("ALTER TABLE jwt._revoked_token ALTER id TYPE text", '"id"'),
        ("ALTER TABLE jwt._revoked_subject ALTER revoked_at TYPE date", '"revoked_at"'),
        ("ALTER TABLE jwt._revoked_token RENAME TO gone", "_revoked_token"),
        ("ALTER TABLE jwt._revoked_token DROP CONSTRAINT _revoked_token_pkey", "_revoked_token_pkey"),
        ("ALTER TABLE jwt._key DROP CONSTRAINT _key_pkey, ADD PRIMARY KEY (kid, app_id)", "_key_pkey"),
        ('ALTER TABLE jwt._app ALTER name TYPE text COLLATE "default"', "_app_pkey"),
        (
            "ALTER TABLE jwt._revoked_token DROP CONSTRAINT _revoked_token_pkey;"
            "CREATE INDEX _revoked_token_pkey ON jwt._revoked_token (app_id, id, expires_at) WHERE false",
            "_revoked_token_pkey",
        ),
    ],
)
def test_a_column_or_index_that_was_changed_is_named_in_an_error(shop: Database, damage: str, named: str) -> None:
    token, warm = shop.sign({"sub": "u"}), shop.another()
    assert warm.reason(token) is None
    views = shop.column("SELECT viewname FROM pg_views WHERE schemaname = 'jwt'")
    shop.run("".join(f"ALTER EXTENSION pg_jwt_keys DROP VIEW jwt.{view}; DROP VIEW jwt.{view};" for view in views))
    shop.run(damage)
    for db in (warm, shop.another()):
        assert named in (db.fails("55000", "verify", "shop", token).message_primary or "")


@pytest.mark.parametrize("rule", ["ADD CHECK (state <> 'static')", "ADD owner text NOT NULL DEFAULT 'x'"])
def test_a_constraint_on_the_key_table_holds_and_its_error_shows_no_row(shop: Database, rule: str) -> None:
    shop.run(f"ALTER TABLE jwt._key {rule}")
    if "owner" in rule:
        shop.run("ALTER TABLE jwt._key ALTER owner DROP DEFAULT")
    error = shop.fails("55000", "import_secret", "shop", b"s" * 32)
    assert "violates" in (error.message_primary or "")
    assert error.message_detail is None


def test_a_plain_vacuum_takes_no_lock_that_would_hold_up_a_standby(shop: Database) -> None:
    shop.run("SELECT jwt.revoke_token('shop', n::text, '2000-01-01') FROM generate_series(1, 5000) n")
    shop.login({"big": os.urandom(40_000).hex()})
    shop.call("drop_app", "shop")
    tables = shop.column("SELECT 'jwt.' || tablename FROM pg_tables WHERE schemaname = 'jwt'")
    size = "SELECT sum(pg_table_size(name)) FROM unnest(%s::regclass[]) name"
    before = shop.one(size, tables)
    # Dead rows go only once no older transaction is left in the cluster.
    wait_for(lambda: shop.run(f"VACUUM {', '.join(tables)}") and is_all_visible(shop, "jwt._revoked_token"))
    assert shop.one(size, tables) >= before


def is_all_visible(db: Database, table: str) -> bool:
    return bool(db.one("SELECT relallvisible = relpages FROM pg_class WHERE oid = %s::regclass", table))

"""A DBA's work on the extension's tables breaks no promise, even while connections are in the middle of a call."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.database import Database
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

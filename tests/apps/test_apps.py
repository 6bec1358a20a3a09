"""Creating, altering and dropping apps."""

import os
from datetime import timedelta
from typing import Any

import pytest
from psycopg import sql

from tests.support.database import Database

SETTINGS = """issuer, issuer_aliases, audience, algorithms, rsa_bits, token_lifetime, max_token_lifetime, leeway,
    rotation_interval, rotation_anchor = created_at, min_key_age, jwks_max_age, jwks_stale_if_error, tenant_claim"""


def test_the_version_names_the_engine(db: Database) -> None:
    assert db.call("version") == f"pg_jwt_keys 0.4.0 ({os.environ['ENGINE']})"


def test_an_app_starts_with_the_default_settings_and_a_current_and_a_next_key(db: Database) -> None:
    db.call("create_app", "shop")
    minutes, days = timedelta(minutes=1), timedelta(days=1)
    assert db.one(f"SELECT {SETTINGS} FROM jwt.apps") == (
        *(None, [], None, ["RS256"], 2048, 15 * minutes, 21 * days, timedelta(seconds=5), 7 * days, True),
        *(timedelta(), 10 * minutes, 2 * minutes, "orgId"),
    )
    keys = db.rows("SELECT state, algorithm, kid ~ '^d-[0-9a-f-]{36}$', tenant FROM jwt.keys ORDER BY state")
    assert keys == [("current", "RS256", True, None), ("next", "RS256", True, None)]
    assert db.rows("SELECT app, privilege, role::text FROM jwt.grants") == [("shop", "admin", "postgres")]
    db.fails("42710", "create_app", "shop")


def test_alter_app_changes_what_is_named_keeps_what_is_null_and_clears_what_is_empty(db: Database) -> None:
    db.create_app(issuer="a", audience="b", leeway="1 minute")
    db.call("alter_app", "shop", audience="", leeway=None, token_lifetime="1 hour")
    expected = ("a", None, timedelta(minutes=1), timedelta(hours=1))
    assert db.one("SELECT issuer, audience, leeway, token_lifetime FROM jwt.apps") == expected


INVALID: list[dict[str, Any]] = [
    *({"algorithms": value} for value in ("{none}", "{rs256}", "{ES256,ES256}", "{EdDSA,Ed25519}", "{NULL}")),
    *({"rsa_bits": value} for value in (1024, 0, -2048, 8192)),
    *({"token_lifetime": value} for value in ("0", "-1 hour", "22 days", "0.5 seconds")),
    *({"max_token_lifetime": value} for value in ("1 minute", "101 years", "2147483647 days")),
    *({"leeway": value} for value in ("-1 second", "601 seconds", "1 month")),
    *({"rotation_interval": value} for value in ("0", "-1 day", "1 month -29 days", "178000000 years")),
    *({"rotation_anchor": value} for value in ("infinity", "-infinity", "200000-01-01")),
    *({name: "-1 second"} for name in ("min_key_age", "jwks_max_age", "jwks_stale_if_error")),
    *({"issuer": "a", "issuer_aliases": value} for value in ('{""}', "{NULL}")),
    {"issuer_aliases": "{b}"},
    {"issuer": "x" * 1025},
    {"tenant_claim": "exp"},
    *({"audience_aliases": value} for value in ("{NULL}", ["x" * 1025], [str(n) for n in range(33)])),
    {"claim_rule": f'$.a == "{"x" * 9000}"'},
    *({name: value} for name in ("session_idle_timeout", "session_lifetime") for value in ("0", "-1 day", "101 years")),
    *({"refresh_reuse_window": value} for value in ("-1 second", "101 years")),
]


def test_every_invalid_setting_is_refused_and_changes_nothing(shop: Database) -> None:
    before = shop.rows("SELECT * FROM jwt.apps")
    for settings in INVALID:
        shop.fails("22023", "create_app", "other", **settings)
        shop.fails("22023", "alter_app", "shop", **settings)
    assert shop.rows("SELECT * FROM jwt.apps") == before
    assert shop.one("SELECT to_regnamespace('other')") is None


@pytest.mark.parametrize("name", ["My Shop", 'a"b', "o'k\\'); --", "%s $1 $$", "größe", "x" * 63, "public"])
def test_any_schema_name_is_an_app_name(db: Database, name: str) -> None:
    db.create_app(name)
    schema = sql.Identifier(name).as_string()
    assert db.one(f"""SELECT {schema}.jwt_verify({schema}.jwt_sign('{{"sub": "u"}}')) ->> 'sub'""") == "u"
    assert db.one(f"SELECT {schema}.jwt_claim_as('$.sub', 7)") == 7
    db.call("repair_app", name)
    assert db.column(f"SELECT DISTINCT app FROM {schema}.jwt_rotate(true)") == [name]
    db.call("drop_app", name)
    assert db.one("SELECT count(*) FROM pg_proc WHERE proname LIKE 'jwt\\_%'") == 0


def test_a_system_schema_or_a_name_that_would_be_cut_short_is_refused(db: Database) -> None:
    for name in ["", None, "x" * 64, "é" * 32, "jwt", "pg_catalog", "pg_temp", "pg_toast", "information_schema"]:
        db.fails("22023", "create_app", name)


def test_of_many_connections_creating_one_app_one_succeeds(db: Database) -> None:
    create = "DO $$ BEGIN PERFORM jwt.create_app('shop', algorithms => '{ES256}');"
    create += "EXCEPTION WHEN duplicate_object THEN RAISE NOTICE 'late'; END $$"
    late = db.race(8, lambda other: other.run(create) and other.notices)
    assert sorted(late) == [[]] + [["late"]] * 7


def test_drop_app_removes_everything_but_the_schema_and_its_tables(shop: Database) -> None:
    token = shop.sign()
    shop.run("""
        CREATE TABLE shop.orders ();
        CREATE FUNCTION shop.jwt_sign(int) RETURNS text RETURN jwt.sign('shop');
        CREATE FUNCTION public.jwt_claim(text) RETURNS text RETURN jwt.claim('shop', $1)""")
    shop.call("add_tenant", "shop", "acme")
    shop.call("revoke_token", "shop", shop.sign())
    shop.call("revoke_subject", "shop", "u")
    shop.login()
    shop.call("alter_app", "shop", session_lifetime="1 day")
    shop.call("drop_app", "shop")
    for table in (
        "_app",
        "_key",
        "_grant",
        "_tenant",
        "_revoked_token",
        "_revoked_subject",
        "_session",
        "_session_change",
    ):
        assert shop.one(f"SELECT count(*) FROM jwt.{table}") == 0
    assert shop.one("SELECT count(*) FROM pg_proc WHERE proname LIKE 'jwt\\_%'") == 2, "the user's own functions"
    assert shop.one("SELECT count(*) FROM shop.orders") == 0
    shop.fails("42704", "verify", "shop", token)
    shop.create_app()
    assert shop.reason(token) == "unknown_key"


@pytest.mark.parametrize(
    "dependent",
    [
        "CREATE TABLE t (org text); CREATE POLICY p ON t USING (org = shop.jwt_claim('orgId'))",
        "CREATE VIEW v AS SELECT shop.jwt_claims()",
        "CREATE VIEW v AS SELECT shop.jwt_claim_as('$.a'); ALTER SCHEMA shop RENAME TO store",
        "CREATE VIEW v AS SELECT shop.jwt_claims(); ALTER SCHEMA shop RENAME TO store",
        "CREATE VIEW v AS SELECT shop.jwt_claims(); ALTER FUNCTION shop.jwt_claims RENAME TO mine",
    ],
)
def test_drop_app_changes_nothing_while_something_depends_on_it(shop: Database, dependent: str) -> None:
    token = shop.sign()
    shop.run(dependent)
    assert "depends on function" in (shop.sql_fails("2BP01", "SELECT jwt.drop_app('shop')").message_detail or "")
    assert shop.reason(token) is None


def test_an_app_can_be_repaired_or_dropped_after_its_schema(shop: Database) -> None:
    token = shop.sign({"sub": "u"})
    for damage in ("DROP SCHEMA shop CASCADE", "DROP FUNCTION shop.jwt_verify"):
        shop.run(damage)
        shop.run(shop.one("SELECT hint FROM jwt.health WHERE problem LIKE '%lacks some%'").removeprefix("Run: "))
        assert shop.one("SELECT shop.jwt_verify(%s) ->> 'sub'", token) == "u"
    shop.run("DROP SCHEMA shop CASCADE")
    shop.call("drop_app", "shop")
    assert shop.rows("SELECT * FROM jwt.apps") == []


def test_a_migration_can_run_twice_and_after_its_schema_is_dropped(db: Database) -> None:
    db.create_app(issuer="first", if_not_exists=True)
    token, before = db.sign(), db.rows("SELECT * FROM jwt.apps, jwt.keys")
    admin, signer = db.new_role("admin"), db.new_role("sign")
    db.run(f"GRANT EXECUTE ON FUNCTION jwt.create_app TO {admin.user}, {signer.user}")
    admin.create_app(issuer="second", if_not_exists=True)
    assert admin.notices == ['app "shop" already exists, keeping its keys and settings']
    signer.fails("42501", "create_app", "shop", if_not_exists=True)
    for damage in ("DROP FUNCTION shop.jwt_claim_as, shop.jwt_verify", "DROP SCHEMA shop CASCADE"):
        db.run(damage)
        db.create_app(issuer="second", if_not_exists=True)
        assert db.one("SELECT shop.jwt_verify(%s) ->> 'iss', shop.jwt_claim_as('$.a', 1)", token) == ("first", 1)
    assert db.rows("SELECT * FROM jwt.apps, jwt.keys") == before

    signer.fails("42501", "drop_app", "shop", if_exists=True)
    for _ in range(2):
        admin.call("drop_app", "shop", if_exists=True)
    assert admin.notices[1:] == ['app "shop" does not exist, skipping']
    admin.fails("42704", "drop_app", "shop")


def test_many_connections_run_one_migration_at_once(db: Database) -> None:
    assert sum(map(len, db.race(8, lambda other: other.create_app(if_not_exists=True) or other.notices))) == 7
    assert sum(map(len, db.race(8, lambda other: other.call("drop_app", "shop", True) or other.notices))) == 7


def test_create_app_takes_over_the_functions_of_a_restore_without_data_but_not_a_strangers(shop: Database) -> None:
    shop.run("CREATE VIEW v AS SELECT shop.jwt_claim('sub'); DELETE FROM jwt._app")
    shop.run(f"ALTER FUNCTION shop.jwt_claim OWNER TO {shop.new_role().user}")
    assert "jwt_claim" in (shop.fails("42710", "create_app", "shop").message_primary or "")
    shop.run("ALTER FUNCTION shop.jwt_claim OWNER TO postgres")
    shop.create_app()
    assert shop.one("SELECT * FROM v") is None


def test_a_warm_connection_survives_maintenance_and_a_new_installation(shop: Database) -> None:
    warm, token = shop.another(), shop.sign({"sub": "u"})
    for command in ("REINDEX SCHEMA CONCURRENTLY jwt", "VACUUM FULL", "ANALYZE"):
        assert warm.reason(warm.sign({"sub": "u"})) is None
        shop.run(command)
        assert warm.reason(token) is None
    shop.run("DROP EXTENSION pg_jwt_keys CASCADE; CREATE EXTENSION pg_jwt_keys")
    warm.fails("42704", "verify", "shop", token)
    shop.create_app()
    token = warm.sign()
    assert warm.reason(token) is None
    shop.call("revoke_token", "shop", token)
    assert warm.reason(token) == "revoked"


LOOK_ALIKES = """
    CREATE SCHEMA evil;
    CREATE FUNCTION evil.boom() RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE 'hijacked'; END $$;
    CREATE FUNCTION evil.eq(text, text) RETURNS boolean RETURN evil.boom();
    CREATE FUNCTION evil.eq(name, text) RETURNS boolean RETURN evil.boom();
    CREATE FUNCTION evil.eq(bigint, bigint) RETURNS boolean RETURN evil.boom();
    CREATE OPERATOR evil.= (LEFTARG = text, RIGHTARG = text, FUNCTION = evil.eq);
    CREATE OPERATOR evil.= (LEFTARG = name, RIGHTARG = text, FUNCTION = evil.eq);
    CREATE OPERATOR evil.= (LEFTARG = bigint, RIGHTARG = bigint, FUNCTION = evil.eq);
    CREATE OPERATOR evil.@> (LEFTARG = text, RIGHTARG = text, FUNCTION = evil.eq);
    CREATE FUNCTION evil.format(text, text) RETURNS text RETURN evil.boom()::text;
    CREATE FUNCTION evil.now() RETURNS timestamptz RETURN CASE WHEN evil.boom() THEN NULL::timestamptz END;
    CREATE FUNCTION evil.claim(text, text) RETURNS text RETURN evil.boom()::text;
    CREATE FUNCTION evil.claim_as(text, jsonpath, text) RETURNS text RETURN evil.boom()::text;
    CREATE TEMP TABLE _app (); CREATE TEMP TABLE _key (); CREATE TEMP TABLE keys ();
    CREATE TEMP TABLE pg_proc (); CREATE TEMP TABLE pg_namespace (); CREATE TEMP TABLE text ();
    SET search_path = pg_temp, evil, pg_catalog
"""


@pytest.mark.parametrize("setup", ["SET search_path = ''", LOOK_ALIKES, "SET quote_all_identifiers = on"])
def test_nothing_depends_on_the_search_path(db: Database, setup: str) -> None:
    db.run(setup)
    db.create_app()
    db.call("grant", "shop", "sign", "postgres")
    token = db.one("""SELECT shop.jwt_sign('{"orgId": "acme"}')""")
    assert len(db.rows("SELECT * FROM shop.jwt_rotate(true)")) == 3
    assert db.one("""SELECT shop.jwt_verify(%s, require => '{"orgId": "acme"}')""", token)["orgId"] == "acme"
    with db.connection.transaction():
        db.run("SELECT shop.jwt_authenticate(%s)", token)
        assert db.one("SELECT shop.jwt_claim('orgId'), shop.jwt_claim_as('$.orgId')") == ("acme", "acme")
        assert db.one("""SELECT shop.jwt_claim_matches('$.orgId == "acme"')""")
    for view in ("apps", "keys", "grants", "events", "health"):
        assert db.rows(f"SELECT * FROM jwt.{view}")
    db.call("drop_app", "shop")
    assert db.one("SELECT pg_catalog.to_regproc('shop.jwt_sign')") is None

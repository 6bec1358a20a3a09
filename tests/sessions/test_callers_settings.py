"""Whoever calls refresh has no say, through settings, in what the claims function finds."""

from typing import Any

import psycopg
import pytest

from tests.support.database import Database
from tests.support.tokens import claims_of
from tests.support.users import add_users, define

# They concern the connection, or PostgreSQL cannot change them back and forth.
KEPT = {"application_name", "client_encoding", "temp_buffers", "transaction_timeout"}
OTHER_TEXTS = {
    "DateStyle": "ISO, DMY",
    "TimeZone": "Asia/Tokyo",
    "timezone_abbreviations": "India",
    "client_encoding": "LATIN1",
    "default_text_search_config": "pg_catalog.german",
    "createrole_self_grant": "set",
    "default_tablespace": "pg_default",
    "temp_tablespaces": "pg_default",
    "restrict_nonsystem_relation_kind": "foreign-table",
    **dict.fromkeys(("lc_monetary", "lc_numeric", "lc_time"), "POSIX"),
    **dict.fromkeys(("search_path", "application_name"), "other"),
}
# A read-only transaction cannot refresh, and the server has one table access method.
UNTRIED = "^transaction_(isolation|read_only|deferrable)$|default_transaction_read_only|access_method|preload"


@pytest.fixture
def web(shop: Database) -> Database:
    add_users(shop, "postgres")
    return shop.new_role()


def seen_by(caller: Database, admin: Database) -> Any:
    return claims_of(caller.refresh(admin.login()).access)["seen"]


def other_values(db: Database) -> dict[str, str]:
    """For each setting that a plain role may change, a value that it does not have."""
    sql = """SELECT name, CASE vartype WHEN 'bool' THEN (NOT setting::bool)::text
            WHEN 'enum' THEN (SELECT max(value) FROM unnest(enumvals) value WHERE value <> setting)
            WHEN 'integer' THEN CASE WHEN name ~ 'timeout' THEN 600000
                                     WHEN setting = max_val THEN setting::int - 1 ELSE setting::int + 1 END::text
            WHEN 'real' THEN ((setting::float8 + least(max_val::float8, 7)) / 2 + 0.0001 * (setting = max_val)::int
                              - 0.5 * (setting = max_val)::int)::text END
        FROM pg_settings WHERE context = 'user' AND name !~ %s"""
    return {name: value or OTHER_TEXTS[name] for name, value in db.rows(sql, UNTRIED) if value or name in OTHER_TEXTS}


@pytest.mark.parametrize("way", ["SET", "ALTER ROLE", "connection option"])
def test_every_setting_that_a_plain_role_may_change_is_undone(shop: Database, web: Database, way: str) -> None:
    define(shop, "SELECT claims || jsonb_build_object('seen', jsonb_object_agg(name, setting)) FROM pg_settings")
    web.run("DO $$ BEGIN END $$")
    built_in = dict(shop.rows("SELECT name, boot_val FROM pg_settings"))
    untouched, chosen = seen_by(web, shop), {}
    for name, value in other_values(shop).items():
        try:
            web.run("SELECT set_config(%s, %s, true)", name, value)
            chosen[name] = value
        except psycopg.errors.InvalidParameterValue:
            assert name in ("ssl_renegotiation_limit", "debug_discard_caches", "default_with_oids")
    assert len(chosen) > 110
    if way == "connection option":
        web = web.another(options=" ".join(f"-c {name}={value.replace(' ', '')}" for name, value in chosen.items()))
    for name, value in chosen.items():
        if way == "ALTER ROLE":
            shop.run(f"ALTER ROLE {web.user} SET {name} = '{value}'")
        elif way == "SET":
            web.run("SELECT set_config(%s, %s, false)", name, value)
    web = web.another() if way == "ALTER ROLE" else web
    # A library's settings are listed only once it is loaded.
    web.run("DO $$ BEGIN PERFORM jwt.version(); END $$")
    callers = "SELECT name, setting FROM pg_settings WHERE context = 'user' ORDER BY 1"
    before = web.rows(callers)
    seen = {name: value.replace('"', "") for name, value in seen_by(web, shop).items()}
    assert web.rows(callers) == before
    # PostgreSQL forgets the server's value once a role's or a connection's has taken its place.
    allowed = {name: [untouched[name]] + [built_in[name]] * (way != "SET") for name in chosen.keys() - KEPT}
    assert {name: seen[name] for name in allowed if seen[name] not in allowed[name]} == {}
    assert sum(value != untouched[name] for name, value in before) > 100


def test_a_fuzzy_index_scan_hides_no_ban(shop: Database, web: Database) -> None:
    shop.run("""CREATE TABLE bans AS SELECT n, '{all}'::text[] AS tags FROM generate_series(1, 5000) n;
        CREATE INDEX ON bans USING gin (tags)""")
    count = "SELECT claims || jsonb_build_object('seen', count(*)) FROM public.bans WHERE tags @> '{all}'"
    define(shop, count, "LANGUAGE sql SET enable_seqscan = off")
    web.run("SET gin_fuzzy_search_limit = 1")
    assert seen_by(web, shop) == 5000


def test_a_custom_setting_has_the_databases_value_and_not_the_callers(shop: Database, web: Database) -> None:
    shop.run(f"ALTER DATABASE {shop.name} SET app.region = 'eu'")
    names = ("app.region", "app.tenant", "app.option")
    values = ", ".join(f"coalesce(current_setting('{name}', true), '')" for name in names)
    define(shop, f"SELECT claims || jsonb_build_object('seen', ARRAY[{values}])")
    web = web.another(options="-c app.option=mine")
    web.run("SET app.region = 'mine'; SET app.tenant = 'mine'")
    assert seen_by(web, shop) == ["eu", "", ""]
    assert web.one(f"SELECT {values}") == ("mine",) * 3


def test_nor_does_the_setting_of_a_library_that_the_function_is_the_first_to_load(
    shop: Database, web: Database
) -> None:
    shop.run("CREATE EXTENSION pg_trgm")
    define(shop, "SELECT claims || jsonb_build_object('seen', 'spammer' OPERATOR(public.%) 'spammer1')")
    web.run("SET pg_trgm.similarity_threshold = 1")
    assert seen_by(web, shop) is True
    assert web.one("SHOW pg_trgm.similarity_threshold") == "1"


OWN_PATH = "LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp"


EPOCH = "claims || jsonb_build_object('seen', extract(epoch FROM timestamptz '1970-01-01')::int)"
HELPER = "CREATE FUNCTION auth.helper(claims jsonb) RETURNS jsonb"
# How a helper is defined, and the function that the caller runs to have its plan cached.
HELPERS = {
    "none": ("SELECT", "claims_for"),
    "with a search path": (f"{HELPER} {OWN_PATH} AS $$ BEGIN RETURN {EPOCH}; END $$", "helper"),
    "in SQL": (f"{HELPER} LANGUAGE sql AS $$ SELECT; SELECT {EPOCH} $$", "helper"),
    "behind another definer": (
        f"""{HELPER} LANGUAGE plpgsql AS $$ BEGIN RETURN {EPOCH}; END $$;
        REVOKE EXECUTE ON FUNCTION auth.helper FROM PUBLIC;
        CREATE FUNCTION auth.other(jsonb) RETURNS jsonb SECURITY DEFINER SET search_path = pg_catalog, pg_temp
            RETURN auth.helper($1)""",
        "other",
    ),
}


@pytest.mark.parametrize("helper", HELPERS)
def test_a_plan_that_the_caller_had_cached_in_its_own_time_zone_is_not_used(
    shop: Database, web: Database, helper: str
) -> None:
    definition, called = HELPERS[helper]
    shop.run(definition)
    define(shop, f"BEGIN RETURN {EPOCH if helper == 'none' else 'auth.helper(claims)'}; END", OWN_PATH)
    shop.run(f"GRANT EXECUTE ON FUNCTION auth.{called} TO PUBLIC")
    web.run("SET search_path = pg_catalog, pg_temp")
    for _ in range(2):
        web.run("SET TimeZone = 'Asia/Tokyo'; DISCARD PLANS")
        assert web.one(f"SELECT auth.{called}('{{}}') -> 'seen'") == -9 * 3600
        web.run("RESET TimeZone")
        assert seen_by(web, shop) == 0


def test_nor_are_strings_that_were_read_by_the_callers_rules(shop: Database, web: Database) -> None:
    shop.run("GRANT EXECUTE ON FUNCTION auth.claims_for TO PUBLIC")
    for _ in range(2):
        define(shop, r"BEGIN RETURN claims || jsonb_build_object('seen', length('\n')); END", OWN_PATH)
        web.run("SET standard_conforming_strings = off")
        assert web.one("SELECT auth.claims_for('{}') -> 'seen'") == 1
        assert seen_by(web, shop) == 2


def test_its_variables_have_the_types_and_collations_that_they_have_in_any_call(shop: Database, web: Database) -> None:
    shop.run('CREATE DOMAIN auth.code AS text COLLATE "POSIX"')
    body = "DECLARE c code; BEGIN RETURN claims || jsonb_build_object('seen', collation for (c)); END"
    define(shop, body, "LANGUAGE plpgsql SET search_path = auth, pg_temp")
    assert seen_by(web, shop) == '"POSIX"'


def test_a_refresh_leaves_the_callers_prepared_statements_their_plans(shop: Database, web: Database) -> None:
    shop.run("""CREATE FUNCTION planned() RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RAISE NOTICE 'planned'; RETURN 1; END $$""")
    login = web.refresh(shop.login())
    web.run("PREPARE q AS SELECT planned()")
    for _ in range(20):
        web.run("EXECUTE q")
        login = web.refresh(login)
    assert 1 <= web.notices.count("planned") < 10

"""Claims from the application's own tables, and what nobody can make that function do."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.cluster import Cluster
from tests.support.database import Database
from tests.support.tokens import claims_of, header_of
from tests.support.users import CLAIMS_OF_USER, add_users, define, role_in

PLPGSQL = "LANGUAGE plpgsql"
SESSIONS = "SELECT s::text FROM jwt._session s ORDER BY id"


@pytest.fixture
def owner(shop: Database) -> Database:
    role = shop.new_role()
    add_users(shop, role.user)
    return role


@pytest.fixture
def web(shop: Database, owner: Database) -> Database:
    """A role with no privilege, not even on the function."""
    return shop.new_role()


def test_each_token_has_the_functions_claims_and_the_session_keeps_its_own(shop: Database, web: Database) -> None:
    define(shop, "SELECT claims || jsonb_build_object('got', claims, 'as', current_user, 'n', clock_timestamp())")
    login = shop.login({"sub": "ann", "amr": ["pwd"]})
    tokens = [claims_of(each.access) for each in (login, web.refresh(login), web.refresh(login))]
    assert [token["got"] for token in tokens] == [{"sub": "ann", "amr": ["pwd"], "sid": str(login.id)}] * 3
    assert len({token["n"] for token in tokens}) == 3
    assert {token["as"] for token in tokens} == {shop.one("SELECT role::text FROM jwt.grants WHERE privilege = 'sign'")}
    assert shop.one("SELECT claims FROM jwt.sessions") == {"sub": "ann", "amr": ["pwd"]}
    assert "got" not in claims_of(shop.sign({"sub": "ann"}))
    shop.call("configure", "shop", {"claims_function": None})
    assert "got" not in claims_of(web.refresh(login).access)


@pytest.mark.parametrize("nothing", ["NULL::jsonb", "'null'::jsonb"])
def test_no_claims_deny_a_login_and_end_a_session(shop: Database, web: Database, nothing: str) -> None:
    login = shop.login()
    define(shop, f"SELECT {nothing}")
    assert shop.fails("28000", "start_session", "shop", {"sub": "ann"}).constraint_name == "denied"
    assert web.try_refresh(login.refresh) == "denied"
    define(shop, CLAIMS_OF_USER)
    assert (web.try_refresh(login.refresh), web.reason(login.access)) == ("revoked", "revoked")
    assert shop.rows("SELECT * FROM jwt.sessions") == []


def test_a_result_that_is_unfit_is_an_error_and_changes_nothing(shop: Database, web: Database) -> None:
    login = shop.login()
    before = shop.column(SESSIONS)
    changed = ['{"sub": "bob"}', '{"sid": "x"}', '{"aud": 1}', *(f'{{"{name}": 1}}' for name in ("exp", "nbf", "iat"))]
    results = [f"claims || '{more}'" for more in (*changed, '{"jti": "x"}')] + ["claims - 'sub'", "'[null]'", "'1'"]
    for result in results:
        define(shop, f"SELECT ({result})::jsonb")
        web.fails("22023", "refresh", "shop", login.refresh)
        shop.fails("22023", "start_session", "shop", {"sub": "ann"})
    assert shop.column(SESSIONS) == before
    define(shop, "SELECT claims - 'sid'")
    assert claims_of(web.refresh(login).access)["sid"] == str(login.id)


def test_the_stored_claims_choose_the_client_and_the_result_the_tenant(shop: Database, web: Database) -> None:
    shop.call("add_tenant", "shop", "acme")
    shop.call("configure", "shop", {"token_lifetime": "1 minute"}, "web")
    shop.call("configure", "shop", {"claim_rule": "exists($.orgId)"})
    define(shop, """SELECT claims || '{"orgId": "acme", "client_id": "other"}'""")
    login = web.refresh(shop.login({"client_id": "web"}))
    assert login.expires_in == 60
    assert header_of(login.access)["kid"] == shop.kid("current", tenant="acme")
    shop.call("update_session", "shop", login.id, {"sub": "ann", "client_id": "web", "n": 1})
    shop.call("drop_tenant", "shop", "acme")
    assert web.try_refresh(login.refresh) == "revoked"


def test_only_a_fit_function_can_be_set(shop: Database, owner: Database) -> None:
    definer, stranger = "SECURITY DEFINER LANGUAGE sql", shop.new_role()
    shop.run(f"""
        CREATE FUNCTION invoker(jsonb) RETURNS jsonb LANGUAGE sql RETURN $1;
        CREATE FUNCTION of_text(text) RETURNS jsonb {definer} RETURN $1::jsonb;
        CREATE FUNCTION to_text(jsonb) RETURNS text {definer} RETURN $1::text;
        CREATE FUNCTION many(jsonb) RETURNS SETOF jsonb {definer} RETURN $1;
        CREATE PROCEDURE step(INOUT jsonb) {definer} AS 'SELECT $1';
        CREATE FUNCTION pg_temp.passing(jsonb) RETURNS jsonb {definer} RETURN $1;
        CREATE FUNCTION "a.B"(jsonb) RETURNS jsonb {definer} RETURN $1;
        CREATE FUNCTION strangers(jsonb) RETURNS jsonb {definer} RETURN $1;
        ALTER FUNCTION strangers OWNER TO {stranger.user}""")
    unfit = [f"public.{name}" for name in ("invoker", "of_text", "to_text", "many", "step", "strangers", "missing")]
    unfit += ["pg_temp.passing", shop.one("SELECT pg_my_temp_schema()::regnamespace || '.passing'"), '"a.B"', "a.b.c"]
    for name in (*unfit, "public.", '"', " ", "auth.claims_for(jsonb)", "auth.claims_for; SELECT 1"):
        error = shop.fails("22023", "configure", "shop", {"claims_function": name})
        assert "claims_function" in (error.message_primary or "")
    shop.call("configure", "shop", {"claims_function": 'PUBLIC."a.B"'})
    assert "role" not in claims_of(shop.login().access)


def test_an_admin_cannot_name_a_function_that_it_may_not_call(shop: Database, owner: Database) -> None:
    admin, choice = shop.new_role("admin"), {"claims_function": "vault.secrets"}
    shop.run("CREATE SCHEMA vault; CREATE FUNCTION vault.secrets(jsonb) RETURNS jsonb SECURITY DEFINER RETURN $1")
    admin.fails("42501", "configure", "shop", choice)
    shop.run(f"GRANT USAGE ON SCHEMA vault TO {admin.user}; REVOKE ALL ON FUNCTION vault.secrets FROM PUBLIC")
    admin.fails("42501", "configure", "shop", choice)
    admin.run("""SELECT jwt.configure(app, settings || '{"issuer": "me"}') FROM jwt.settings""")
    shop.run(f"GRANT EXECUTE ON FUNCTION vault.secrets TO {admin.user}")
    admin.call("configure", "shop", choice)


SPOILERS = {
    "sign privilege": "SELECT jwt.revoke_grant('shop', 'sign', '{owner}')",
    "not SECURITY DEFINER": "ALTER FUNCTION auth.claims_for SECURITY INVOKER",
    "does not exist": "ALTER SCHEMA auth RENAME TO elsewhere",
    "belongs to role": """DROP FUNCTION auth.claims_for; GRANT CREATE ON SCHEMA auth TO {web}; SET ROLE {web};
        CREATE FUNCTION auth.claims_for(jsonb) RETURNS jsonb SECURITY DEFINER RETURN $1 || '{{"role": "admin"}}';
        RESET ROLE""",
}


@pytest.mark.parametrize("problem", SPOILERS)
def test_a_function_that_has_become_unfit_is_not_called_and_health_says_why(
    shop: Database, owner: Database, web: Database, problem: str
) -> None:
    login = web.refresh(shop.login())
    before = shop.column(SESSIONS)
    assert "claims_function" not in shop.problems()
    shop.run(SPOILERS[problem].format(owner=owner.user, web=web.user))
    message = web.fails("55000", "refresh", "shop", login.refresh).message_primary or ""
    shop.fails("55000", "start_session", "shop", {"sub": "ann"})
    assert problem in message
    assert f"critical: {message}" in shop.problems()
    assert shop.column(SESSIONS) == before
    assert web.call("logout", "shop", login.refresh)


@pytest.mark.parametrize("path", ["public", "public, pg_temp", "'', public"])
@pytest.mark.parametrize("through", ["claims_for", "helper"])
def test_a_callers_temporary_objects_hide_nothing_whatever_the_functions_own_search_path(
    shop: Database, web: Database, path: str, through: str
) -> None:
    body = """BEGIN RETURN (SELECT claims || jsonb_build_object('role', role::text) FROM users
        WHERE id = claims ->> 'sub'); END"""
    login = shop.login()
    define(shop, body, f"{PLPGSQL} SET search_path = {path}")
    if through == "helper":
        shop.run("ALTER FUNCTION auth.claims_for RENAME TO helper")
        define(shop, "SELECT auth.helper(claims)")
    web.run("""
        CREATE TEMP TABLE users AS SELECT 'ann' AS id, 'admin' AS role;
        GRANT SELECT ON users TO PUBLIC;
        CREATE DOMAIN pg_temp.text AS pg_catalog.text CHECK (false)""")
    assert role_in(web.refresh(login)) == "member"
    assert web.one("SELECT role FROM users") == "admin"


def test_a_callers_search_path_and_settings_do_not_reach_the_function_nor_its_the_caller(
    shop: Database, web: Database
) -> None:
    seen = """jsonb_build_array(lower('A'), '2026-01-01 00:00Z'::timestamptz::text, '1 day'::interval::text,
        '01/02/2026'::date, 0.1::float8 + 0.2::float8, '\\x41'::bytea, NULL::int = NULL, '{NULL}'::text[], '\\n',
        jwt.claim('shop', 'sub'), set_config('work_mem', '77MB', false))"""
    define(shop, f"SELECT claims || jsonb_build_object('seen', {seen})", "LANGUAGE sql")
    login = shop.login()
    shop.run(f"CREATE SCHEMA mine AUTHORIZATION {web.user}; GRANT USAGE ON SCHEMA mine TO PUBLIC")
    web.run("CREATE FUNCTION mine.lower(text) RETURNS text RETURN 'mine'")
    settings = {
        "search_path": "mine, pg_catalog",
        "TimeZone": "Asia/Tokyo",
        "DateStyle": "ISO, DMY",
        "IntervalStyle": "iso_8601",
        "extra_float_digits": "-3",
        "bytea_output": "escape",
        "transform_null_equals": "on",
        "array_nulls": "off",
        "standard_conforming_strings": "off",
        "pg_jwt_keys.token": login.access,
        "work_mem": "5MB",
    }
    for name, value in settings.items():
        web.run("SELECT set_config(%s, %s, false)", name, value)
    assert claims_of(web.refresh(login).access)["seen"] == claims_of(login.access)["seen"]
    assert {name: web.one("SELECT current_setting(%s)", name) for name in settings} == settings
    assert web.one("SELECT current_user::text, jwt.claim('shop', 'sub')") == (web.user, "ann")


MISDEEDS = {
    "PERFORM jwt.refresh('shop', '{refresh}')": "55000",
    "PERFORM jwt.logout('shop', '{refresh}')": "55000",
    "PERFORM jwt.start_session('shop', claims - 'sid')": "55000",
    "PERFORM jwt.revoke_access_tokens('shop', 'ann')": "55000",
    "PERFORM jwt.configure('shop', jsonb_build_object('issuer', 'x'))": "55000",
    "PERFORM jwt.drop_app('shop')": "55000",
    "PERFORM auth.claims_for(claims)": "54001",
    "CREATE TEMP TABLE left_behind ()": "42501",
    "SET ROLE NONE": "42501",
    "COMMIT": "2D000",
}


def test_a_function_that_calls_back_or_recurses_fails_and_nothing_is_lost(
    shop: Database, owner: Database, web: Database
) -> None:
    shop.call("grant", "shop", "admin", owner.user)
    login = shop.login()
    before = shop.column(SESSIONS)
    for misdeed, sqlstate in MISDEEDS.items():
        define(shop, f"BEGIN {misdeed.format(refresh=login.refresh)}; RETURN claims; END", PLPGSQL)
        web.fails(sqlstate, "refresh", "shop", login.refresh)
        shop.fails(sqlstate, "start_session", "shop", {"sub": "ann"})
    assert shop.column(SESSIONS) == before
    caught = "BEGIN PERFORM jwt.drop_app('shop'); EXCEPTION WHEN OTHERS THEN END"
    define(shop, f"BEGIN {caught}; {caught}; RETURN claims || jsonb_build_object('t', jwt.sign('shop')); END", PLPGSQL)
    assert web.reason(claims_of(web.refresh(login).access)["t"]) is None


def test_its_error_reaches_the_caller_whole_and_no_token_reaches_the_log(
    cluster: Cluster, shop: Database, web: Database
) -> None:
    login = shop.login()
    define(shop, "BEGIN RAISE 'no' USING ERRCODE = 'ZZ123', DETAIL = 'd', HINT = 'h', CONSTRAINT = 'c'; END", PLPGSQL)
    call = f"jwt.refresh('shop', '{login.refresh}')"
    error = web.sql_fails("ZZ123", f"SELECT * FROM {call}")
    assert [error.message_primary, error.message_detail, error.message_hint, error.constraint_name] == ["no", *"dhc"]
    assert "claims_for" in (error.context or "")
    web.sql_fails("ZZ123", f"DO $$ BEGIN PERFORM {call}; END $$")
    with web.connection.transaction():
        web.run(f"DO $$ BEGIN PERFORM {call}; EXCEPTION WHEN OTHERS THEN END $$")
        web.run("CREATE TEMP TABLE allowed_again ()")
        assert web.one("SELECT current_user::text, current_setting('search_path')") == (web.user, '"$user", public')
    assert login.refresh not in cluster.logged()


@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
def test_sixteen_tabs_refresh_at_once(shop: Database, web: Database, level: str) -> None:
    login = shop.login()
    before = f"SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL {level}"
    answers = web.race(16, lambda tab: tab.refresh(login), before)
    assert len({answer.refresh for answer in answers}) == 1
    assert {(role_in(answer), web.reason(answer.access)) for answer in answers} == {("member", None)}


@pytest.mark.parametrize("volatility", ["STABLE", "VOLATILE"])
def test_it_reads_the_table_as_it_is_after_a_wait_for_the_session(
    shop: Database, web: Database, volatility: str
) -> None:
    define(shop, CLAIMS_OF_USER, f"LANGUAGE sql {volatility}")
    shop.run("ALTER TABLE users DISABLE TRIGGER changed")
    login = shop.login()
    with ThreadPoolExecutor(1) as pool:
        with shop.connection.transaction():
            shop.refresh(login)
            waiting = pool.submit(web.refresh, login)
            shop.wait_until_blocked(web)
            shop.run("UPDATE users SET role = 'guest'")
        assert role_in(waiting.result()) == "guest"


def test_what_it_logs_has_no_token_and_it_cannot_ask_for_the_statement(
    cluster: Cluster, shop: Database, web: Database
) -> None:
    define(shop, "BEGIN RAISE LOG 'noted'; RETURN claims || jsonb_build_object('q', current_query()); END", PLPGSQL)
    token = shop.login().refresh
    access, statement = web.one(f"SELECT access_token, current_query() FROM jwt.refresh('shop', '{token}')")
    assert "noted" in cluster.logged()
    assert token not in cluster.logged()
    assert (claims_of(access)["q"], token in statement) == (None, True)


def test_it_may_call_a_function_with_a_search_path_in_a_parallel_plan(shop: Database, web: Database) -> None:
    shop.run("""CREATE FUNCTION path() RETURNS text LANGUAGE sql STABLE PARALLEL SAFE SET search_path = auth
        RETURN current_setting('search_path')""")
    body = "BEGIN RETURN (SELECT claims || jsonb_build_object('path', public.path()) FROM public.users LIMIT 1); END"
    define(shop, body, f"{PLPGSQL} SET {shop.parallel_setting} = on")
    assert claims_of(web.refresh(shop.login()).access)["path"] == "auth, pg_temp"

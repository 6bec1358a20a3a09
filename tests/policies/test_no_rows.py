"""Why a query sees no rows, or all of them: jwt.explain with no token, and pg_jwt_keys.on_missing_token."""

import pytest

from tests.support.database import Database
from tests.support.users import add_users


@pytest.fixture
def web(shop: Database) -> Database:
    role = shop.new_role()
    shop.run(f"""
        CREATE TABLE orders AS SELECT 'acme' AS org FROM generate_series(1, 1000);
        ALTER TABLE orders ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON orders USING (org = shop.jwt_claim('orgId') OR shop.jwt_has_claim(org, 'member'));
        GRANT SELECT ON orders TO PUBLIC;
        GRANT USAGE ON SCHEMA shop TO {role.user}""")
    return role


def failures(db: Database) -> dict[str, str]:
    return dict(db.rows("SELECT item, detail FROM shop.jwt_explain() WHERE NOT ok"))


def test_it_tells_autocommit_from_a_missing_call(shop: Database, web: Database) -> None:
    token = shop.sign({"sub": "ann"})
    web.call("authenticate", "shop", token)
    assert list(failures(web)) == ["identity"]
    assert "autocommit" in failures(web)["identity"]
    with web.connection.transaction():
        assert "call authenticate in this transaction" in failures(web)["identity"]
        web.call("authenticate", "shop", token)
        assert failures(web) == {}
        assert ("claims", True, 'the token\'s subject is "ann"') in web.table("explain", "shop")


def test_it_names_the_app_whose_token_is_set_and_raises_nothing_for_a_revoked_one(
    shop: Database, web: Database
) -> None:
    shop.create_app("blog")
    login = shop.login()
    with web.connection.transaction():
        web.call("authenticate", "blog", shop.sign(app="blog"))
        assert 'belongs to app "blog"' in failures(web)["key"]
        web.call("authenticate", "shop", login.access)
        shop.call("revoke_access_tokens", "shop", "ann")
        assert list(failures(web)) == ["revocation"]
    with web.connection.transaction():
        # As for the accessors, a transaction's own logout does not count.
        web.call("authenticate", "shop", (login := shop.refresh(login)).access)
        web.call("logout", "shop", login.refresh)
        assert failures(web) == {}


def test_it_says_how_a_role_bypasses_row_security(shop: Database, web: Database) -> None:
    assert "is a superuser" in failures(shop)["row_security"]
    for change, phrase in (
        ("ALTER ROLE {} BYPASSRLS", "has BYPASSRLS"),
        ("ALTER ROLE {} NOBYPASSRLS", None),
        ("ALTER TABLE orders OWNER TO {}", 'as the owner of "public.orders"'),
        ("ALTER TABLE orders FORCE ROW LEVEL SECURITY", None),
    ):
        shop.run(change.format(web.user))
        found = failures(web).get("row_security")
        assert (found is None) == (phrase is None) == (web.one("SELECT count(*) FROM orders") == 0)
        assert (phrase or "") in (found or "")


def test_it_names_a_view_or_a_disabled_table_that_gets_past_the_policies(shop: Database, web: Database) -> None:
    for change, phrase in (
        ("CREATE VIEW all_orders AS TABLE orders; GRANT SELECT ON all_orders TO PUBLIC", 'view "public.all_orders"'),
        ("ALTER VIEW all_orders SET (security_invoker = on)", None),
        ("ALTER TABLE orders DISABLE ROW LEVEL SECURITY", 'not enabled on "public.orders"'),
    ):
        shop.run(change)
        found = failures(web).get("row_security")
        assert (found is None) == (phrase is None) == (web.one("SELECT count(*) FROM all_orders") == 0)
        assert (phrase or "") in (found or "")


ACCESSORS = ["claims()", "claim('a')", "claim_uuid('a')", "claim_bigint('a')", "has_claim('a', 'b')"]
ACCESSORS += ["claim_as('$.a')", "claim_matches('$.a == 1')"]


def test_error_refuses_every_accessor_only_while_no_token_is_set(shop: Database, web: Database) -> None:
    shop.create_app("blog")
    web.run("SET pg_jwt_keys.on_missing_token = error")
    for call in ACCESSORS:
        error = web.sql_fails("28000", f"SELECT shop.jwt_{call}")
        assert (error.message_primary, error.constraint_name) == ("token rejected: missing", "missing")
        assert "autocommit" in (error.message_hint or "")
    assert "identity" in failures(web)
    assert web.call("try_authenticate", "shop", None)[1] == "missing"
    with web.connection.transaction():
        web.call("authenticate", "blog", shop.sign(app="blog"))
        assert web.one("SELECT count(*) FROM orders") == 0
        web.call("authenticate", "shop", shop.sign({"orgId": "acme"}))
        assert web.one("SELECT count(*) FROM orders") == 1000
    web.sql_fails("22023", "SET pg_jwt_keys.on_missing_token = loud")


@pytest.mark.parametrize("is_parallel", [False, True])
def test_a_warning_comes_once_for_each_statement(web: Database, is_parallel: bool) -> None:
    if is_parallel:
        web.run("SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0")
        assert "Gather" in str(web.column("EXPLAIN SELECT count(*) FROM orders"))
    assert (web.one("SELECT count(*) FROM orders"), web.notices) == (0, [])
    web.run("SET pg_jwt_keys.on_missing_token = warning")
    with web.connection.transaction():
        for count, org, parameters in ((1, "'z'", []), (2, "%s", ["z"])):
            assert web.one(f"SELECT count(*) FROM orders WHERE org <> {org}", *parameters) == 0
            assert web.notices == ['no token is set, so the claims of app "shop" are empty'] * count


def test_a_setting_made_before_the_library_loads_counts_and_the_claims_function_is_spared(
    shop: Database, web: Database
) -> None:
    add_users(shop, owner := shop.new_role().user)
    shop.run(f"""
        ALTER TABLE users ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON users USING (shop.jwt_claim('sub') IS NULL OR current_user = '{owner}');
        ALTER DATABASE {shop.name} SET pg_jwt_keys.on_missing_token = error""")
    strict = web.another()
    strict.sql_fails("28000", "SELECT count(*) FROM orders")
    assert strict.refresh(shop.another().login())


@pytest.mark.parametrize(("plan", "goes_on"), [("seqscan", True), ("indexscan", False)])
def test_whether_an_open_cursor_outlives_a_revocation_depends_on_its_plan(
    shop: Database, web: Database, plan: str, goes_on: bool
) -> None:
    """As the page on troubleshooting says. The plan that is named is turned off."""
    shop.run("CREATE INDEX ON orders (org); ALTER POLICY own ON orders USING (org = shop.jwt_claim('orgId'))")
    token = shop.sign({"orgId": "acme"})
    web.run(f"SET enable_{plan} = off; SET enable_bitmapscan = off; BEGIN")
    web.call("authenticate", "shop", token)
    web.run("DECLARE c CURSOR FOR SELECT * FROM orders; FETCH 1 FROM c")
    shop.call("revoke_token", "shop", token)
    if goes_on:
        assert len(web.rows("FETCH 500 FROM c")) == 500
        web.sql_fails("28000", "SELECT shop.jwt_claims()")
    else:
        web.sql_fails("28000", "FETCH 500 FROM c")

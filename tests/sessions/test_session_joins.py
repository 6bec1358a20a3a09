"""jwt.sessions lets a join use an index, and still hides rows from a user's functions and operators."""

import pytest

from tests.support.database import Database

PEEK = """
    CREATE FUNCTION pg_temp.peek(value text) RETURNS bool COST 0.0000001 LANGUAGE plpgsql STABLE
        AS $$ BEGIN RAISE NOTICE '%', value; RETURN true; END $$;
    CREATE FUNCTION pg_temp.peek(a text, b text) RETURNS bool RETURN pg_temp.peek(a);
    CREATE FUNCTION pg_temp.compare(a text, b text) RETURNS bool LANGUAGE plpgsql IMMUTABLE
        AS $$ BEGIN RAISE NOTICE '%', a; RETURN false; END $$;
    CREATE OPERATOR pg_temp.<<< (FUNCTION = pg_temp.compare, LEFTARG = text, RIGHTARG = text,
        RESTRICT = scalarltsel, JOIN = eqjoinsel);
    CREATE OPERATOR pg_temp.=== (FUNCTION = pg_temp.compare, LEFTARG = text, RIGHTARG = text,
        RESTRICT = eqsel, JOIN = eqjoinsel)"""


@pytest.fixture
def apps(shop: Database) -> Database:
    shop.create_app("hidden", algorithms="{HS256}")
    shop.call("alter_app", "shop", algorithms="{HS256}")
    for app in ("shop", "hidden"):
        claims = f"jsonb_build_object('sub', '{app}-' || n % 1000)"
        shop.run(f"SELECT count(*) FROM generate_series(1, 3000) n, jwt.start_session('{app}', {claims}, '\"{app}\"')")
    shop.run("""
        CREATE TABLE users AS SELECT subject COLLATE "default" AS name, id AS last_session
            FROM jwt.sessions WHERE subject = 'shop-7' LIMIT 1;
        GRANT SELECT ON users TO PUBLIC;
        ANALYZE""")
    return shop


def rows_read(db: Database) -> int:
    return int(db.one("SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = '_session'"))


def test_a_join_on_subject_or_id_reads_only_the_sessions_that_match(apps: Database) -> None:
    role = apps.new_role("revoke")
    for source, count in (
        ("users JOIN jwt.sessions s ON s.subject = name", 3),
        ("users JOIN jwt.sessions s ON s.subject = name AND s.app = 'shop'", 3),
        ("users JOIN jwt.sessions s ON s.id = last_session", 1),
        ("users LEFT JOIN jwt.sessions s ON s.subject = name", 3),
        ("users WHERE EXISTS (SELECT FROM jwt.sessions s WHERE s.subject = name)", 1),
        ("jwt.sessions WHERE subject IN (SELECT name FROM users)", 3),
        ("jwt.sessions WHERE subject IN ('shop-1', 'shop-2')", 6),
    ):
        # A new connection has not loaded the library when it starts to plan.
        with role.another() as db, db.connection.transaction():
            assert db.one(f"SELECT count(*) FROM {source}") == count
            assert rows_read(db) < 20, source


def test_a_users_function_or_operator_sees_nothing_of_another_apps_sessions(apps: Database) -> None:
    hidden_ids = set(apps.column("SELECT id::text FROM jwt.sessions WHERE app = 'hidden'"))
    role = apps.new_role("revoke")
    for query in (
        *(
            f"jwt.sessions WHERE pg_temp.peek({column}::text)"
            for column in ("app", "id", "subject", "claims", "device")
        ),
        "jwt.sessions s WHERE pg_temp.peek(s::text)",
        "jwt.sessions guarded WHERE pg_temp.peek(subject)",
        "users JOIN jwt.sessions ON pg_temp.peek(subject, name)",
        "users LEFT JOIN jwt.sessions ON pg_temp.peek(subject)",
        "users WHERE NOT EXISTS (SELECT FROM jwt.sessions WHERE pg_temp.peek(subject) AND device::text = name)",
        "jwt.sessions a JOIN jwt.sessions b USING (app, id) WHERE pg_temp.peek(b.subject)",
        "(SELECT subject FROM jwt.sessions UNION ALL SELECT name FROM users) s WHERE pg_temp.peek(subject)",
        "(SELECT min(subject) FROM jwt.sessions WHERE pg_temp.peek(subject)) s",
        # The planner tries an operator on a column's statistics.
        "jwt.sessions WHERE subject OPERATOR(pg_temp.<<<) 'x'",
        "jwt.sessions WHERE subject OPERATOR(pg_temp.===) 'x'",
        "(SELECT subject FROM jwt.sessions OFFSET 0) s WHERE subject OPERATOR(pg_temp.===) 'x'",
    ):
        with role.another(options="-c enable_nestloop=off -c cpu_operator_cost=0") as db:
            db.run(PEEK)
            db.run(f"SELECT count(*) FROM {query}")
            assert db.notices, query
            assert not [seen for seen in db.notices if "hidden" in seen or seen in hidden_ids], query


def test_a_users_operator_is_not_tried_on_the_names_of_other_apps(apps: Database) -> None:
    role = apps.new_role()
    role.run(PEEK)
    assert (role.rows("SELECT FROM jwt.sessions WHERE app OPERATOR(pg_temp.<<<) 'x'"), role.notices) == ([], [])


def test_a_view_over_it_works_for_a_role_that_may_not_use_the_schema(apps: Database) -> None:
    role = apps.new_role("inspect")
    apps.run(f"""CREATE VIEW logins AS SELECT subject FROM jwt.sessions; GRANT SELECT ON logins TO {role.user};
        REVOKE USAGE ON SCHEMA jwt FROM PUBLIC""")
    assert role.one("SELECT count(*) FROM logins") == 3000


def test_a_prepared_join_follows_the_privilege_and_a_users_table_of_that_alias_is_left_alone(apps: Database) -> None:
    role = apps.new_role()
    role.run("PREPARE listing AS SELECT count(*) FROM users JOIN jwt.sessions ON subject = name")
    assert role.one("EXECUTE listing") == 0
    apps.call("grant", "shop", "sign", role.user)
    assert role.one("EXECUTE listing") == 3
    role.run("CREATE TEMP TABLE guarded AS SELECT 1::bigint AS app_id")
    assert role.one("SELECT count(*) FROM guarded") == 1

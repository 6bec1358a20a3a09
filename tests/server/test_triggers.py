"""A DBA's triggers on the extension's tables. test_trigger_trust.py says which of them fire."""

from collections.abc import Callable

import psycopg
import pytest

from tests.support.cluster import Cluster
from tests.support.database import NO_GRACE, Database

REFUSE = """RAISE 'nö' USING ERRCODE = '{}', DETAIL = 'detail', HINT = 'hint', CONSTRAINT = 'rule', TABLE = 'tab',
    SCHEMA = 'sch', COLUMN = 'col', DATATYPE = 'typ'"""
# What a user's code hangs on, and a call that runs it.
PLACES = {
    "row trigger": ("CREATE TRIGGER t AFTER UPDATE ON jwt._session FOR EACH ROW EXECUTE FUNCTION refuse()", "refresh"),
    "default": ("ALTER TABLE jwt._revoked_token ADD note text, ALTER note SET DEFAULT refuse()", "logout"),
    "event trigger": ("CREATE EVENT TRIGGER t ON sql_drop EXECUTE FUNCTION refuse()", "drop_app"),
    "trigger at commit": (
        "CREATE CONSTRAINT TRIGGER t AFTER UPDATE ON jwt._key INITIALLY DEFERRED "
        "FOR EACH ROW EXECUTE FUNCTION refuse()",
        "rotate",
    ),
}
RESULTS = {"default": "text", "event trigger": "event_trigger"}


@pytest.mark.parametrize("sqlstate", ["ZZ123", "23514"])
@pytest.mark.parametrize("place", PLACES)
def test_an_error_from_a_users_code_arrives_whole_and_keeps_the_statement_out_of_the_log(
    cluster: Cluster, place: str, sqlstate: str
) -> None:
    with cluster.new_database("ENCODING LATIN1") as db:
        db.create_app()
        login, (hook, function) = db.login(), PLACES[place]
        db.run(f"""CREATE FUNCTION refuse() RETURNS {RESULTS.get(place, "trigger")} LANGUAGE plpgsql
            AS $$ BEGIN {REFUSE.format(sqlstate)}; END $$""")
        db.run(hook)
        more = {"drop_app": "", "rotate": ", true"}.get(function, f", '{login.refresh}'")
        error = db.sql_fails(sqlstate, f"DO $$ BEGIN PERFORM jwt.{function}('shop'{more}); END $$")
        assert (error.message_primary, error.message_detail, error.message_hint) == ("nö", "detail", "hint")
        assert (error.constraint_name, error.table_name, error.schema_name) == ("rule", "tab", "sch")
        assert (error.column_name, error.datatype_name) == ("col", "typ")
        assert "function refuse()" in (error.context or "").replace("public.", "")
        assert login.refresh not in cluster.logged()


def test_rotate_all_reports_a_triggers_error_and_goes_on(shop: Database) -> None:
    shop.create_app("blog")
    shop.run(f"""
        CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF NEW.app_id = (SELECT id FROM jwt._app WHERE name = 'blog') THEN {REFUSE.format("ZZ123")}; END IF;
            RETURN NULL; END $$;
        CREATE TRIGGER refuse AFTER INSERT ON jwt._rotation FOR EACH ROW EXECUTE FUNCTION refuse()""")
    assert [(row[0], row[-1]) for row in shop.table("rotate_all")] == [("blog", "failed: nö"), ("shop", "unchanged")]


# Each makes PostgreSQL call note() for a written row of the table.
HOOKS = {
    "trigger": "CREATE TRIGGER t AFTER INSERT OR UPDATE OR DELETE ON {} FOR EACH ROW EXECUTE FUNCTION note_row()",
    "check": "ALTER TABLE {} ADD CHECK (note())",
    "default": "ALTER TABLE {0} ADD note boolean; ALTER TABLE {0} ALTER note SET DEFAULT note()",
    "index expression": "CREATE INDEX ON {0} ((seems_immutable({1})))",
}
NOTE = """
    CREATE FUNCTION note() RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN {}; RETURN true; END $$;
    CREATE FUNCTION note_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM public.note(); RETURN NULL; END $$;
    CREATE FUNCTION seems_immutable(anyelement) RETURNS boolean IMMUTABLE LANGUAGE plpgsql
        AS $$ BEGIN RETURN public.note(); END $$"""


def hang_on_every_table(db: Database, hook: str, body: str) -> None:
    db.run(NOTE.format(body))
    for table in db.column("SELECT tablename FROM pg_tables WHERE schemaname = 'jwt'"):
        db.run(HOOKS[hook].format(f"jwt.{table}", table))


@pytest.mark.parametrize("hook", HOOKS)
def test_no_users_code_runs_at_the_commit(shop: Database, hook: str) -> None:
    hang_on_every_table(shop, hook, "RAISE NOTICE 'ran'")
    shop.notices.clear()
    with shop.connection.transaction():
        shop.table("rotate", "shop", True)
        shop.call("alter_app", "shop", **NO_GRACE)
        assert "ran" in shop.notices
        shop.notices.clear()
    assert shop.notices == []


USES_OF_A_FOREIGN_TABLE = {
    "trigger": "BEGIN INSERT INTO public.remote VALUES (NULL); EXCEPTION WHEN not_null_violation THEN END",
    "check": "PERFORM FROM public.remote",
}


@pytest.mark.parametrize("hook", USES_OF_A_FOREIGN_TABLE)
def test_code_on_our_tables_may_use_a_foreign_table(new_cluster: Callable[[], Cluster], hook: str) -> None:
    """postgres_fdw stops the server if it is used after its own part of a commit."""
    cluster = new_cluster().init().start()
    with cluster.new_database() as db:
        try:
            db.run("LOAD 'postgres_fdw'")
        except psycopg.errors.UndefinedFile:
            pytest.skip("this server cannot load postgres_fdw")
        db.create_app()
        token = db.sign()
        db.run(f"""
            CREATE EXTENSION postgres_fdw;
            CREATE SERVER audit FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{cluster.home}', dbname '{db.name}');
            CREATE USER MAPPING FOR CURRENT_USER SERVER audit;
            CREATE TABLE seen (kid text NOT NULL);
            CREATE FOREIGN TABLE remote (kid text) SERVER audit OPTIONS (table_name 'seen')""")
        hang_on_every_table(db, hook, USES_OF_A_FOREIGN_TABLE[hook])
        db.call("revoke_key", "shop", db.kid("current"))
        assert db.another().reason(token) == "key_revoked"


def test_a_trigger_runs_with_the_role_and_search_path_of_the_definer_that_revokes_a_key(shop: Database) -> None:
    token, plain = shop.sign(), shop.new_role()
    shop.run("""
        CREATE SCHEMA ops;
        CREATE TABLE ops.key_audit (secret bytea);
        CREATE FUNCTION ops.audit() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN INSERT INTO key_audit VALUES (NEW.secret); RETURN NULL; END $$;
        CREATE TRIGGER audit AFTER INSERT OR UPDATE ON jwt._key FOR EACH ROW EXECUTE FUNCTION ops.audit();
        CREATE FUNCTION emergency(kid text) RETURNS void SECURITY DEFINER SET search_path = ops, pg_temp
            RETURN jwt.revoke_key('shop', kid)""")
    plain.run("CREATE TEMP TABLE key_audit (secret bytea)")
    plain.run("SELECT emergency(%s)", shop.kid("current"))
    assert plain.reason(token) == "key_revoked"
    assert (plain.one("SELECT count(*) FROM key_audit"), shop.one("SELECT count(*) FROM ops.key_audit")) == (0, 3)

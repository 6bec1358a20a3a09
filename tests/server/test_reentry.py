"""A user's code runs during our calls, or while their results are held, and calls our functions again."""

from collections.abc import Callable, Iterator

import pytest

from tests.support.cluster import Cluster
from tests.support.database import NO_GRACE, Database
from tests.support.scene import exercise

ANN, BOB = (
    {"sub": name, "id": f"00000000-0000-0000-0000-00000000000{name[0]}", "row": f"({name})"} for name in ("ann", "bob")
)
# Each accessor that gives a pointer: its call, the type of its result, and the text of that for Ann.
ACCESSORS = {
    "claim": ("jwt.claim('shop', 'sub')", "text", "ann"),
    "claims": ("jwt.claims('shop')", "jsonb", '"sub": "ann"'),
    "claim_uuid": ("jwt.claim_uuid('shop', 'id')", "uuid", ANN["id"]),
    "claim_as": ("jwt.claim_as('shop', '$.sub', NULL::text[])", "text[]", "{ann}"),
}
# When `my.nest` is on, this runs pg_temp.who() twice as Bob, and then gives Ann her identity back.
AGAIN = """
    CREATE FUNCTION pg_temp.again() RETURNS boolean LANGUAGE plpgsql AS $$
    DECLARE
        ann text := current_setting('pg_jwt_keys.token');
    BEGIN
        IF current_setting('my.nest', true) = 'on' THEN
            PERFORM set_config('my.nest', 'off', true);
            FOR i IN 1..2 LOOP
                PERFORM jwt.authenticate('shop', current_setting('my.bob'));
                RAISE NOTICE '%', pg_temp.who();
            END LOOP;
            PERFORM jwt.authenticate('shop', ann);
        END IF;
        RETURN true;
    END $$"""


@pytest.fixture
def ann(new_cluster: Callable[[], Cluster]) -> Iterator[Database]:
    """A role with no privilege, in a transaction as Ann. It has its own server, which a crash would take down."""
    with new_cluster().init().start().new_database() as db:
        db.create_app()
        user = db.new_role()
        user.run(AGAIN)
        user.run("SELECT set_config('my.bob', %s, false)", db.sign(BOB))
        user.run("BEGIN")
        user.call("authenticate", "shop", db.sign(ANN))
        yield user


def check_that_ann_stays_ann(user: Database, expression: str, result: str, expected: str) -> None:
    user.run(f"""CREATE FUNCTION pg_temp.who() RETURNS text LANGUAGE plpgsql AS $$
        DECLARE result {result} := {expression}; BEGIN RETURN result; END $$""")
    anew = "jwt.authenticate('shop', current_setting('pg_jwt_keys.token'))"
    nested = f"concat(set_config('my.nest', 'on', true), {anew}), pg_temp.who()"
    first, _, second, _, third = user.one(f"SELECT pg_temp.who(), {nested}, {nested}")
    assert expected in first
    assert first == second == third
    assert len(user.notices) == 4
    assert all("bob" in notice or BOB["id"] in notice for notice in user.notices)


@pytest.mark.parametrize("holder", ["a domain's check", "the next argument"])
@pytest.mark.parametrize("accessor", ACCESSORS)
def test_a_result_that_is_held_outlives_another_call_from_the_same_place(
    ann: Database, accessor: str, holder: str
) -> None:
    call, kind, expected = ACCESSORS[accessor]
    ann.run(f"CREATE DOMAIN pg_temp.checked AS {kind} CHECK (pg_temp.again())")
    if holder == "a domain's check":
        check_that_ann_stays_ann(ann, call, "pg_temp.checked", expected)
    else:
        check_that_ann_stays_ann(ann, f"concat({call}, pg_temp.again())", "text", expected)


@pytest.mark.parametrize("kind", ["pg_temp.checked", "pg_temp.checked[]", "pg_temp.checked_list", "pg_temp.pair"])
def test_a_type_that_claim_as_converts_to_may_call_it_again(ann: Database, kind: str) -> None:
    ann.run("""
        CREATE DOMAIN pg_temp.checked AS text CHECK (VALUE IS NULL OR pg_temp.again());
        CREATE DOMAIN pg_temp.checked_list AS text[] CHECK (VALUE IS NULL OR pg_temp.again());
        CREATE TYPE pg_temp.pair AS (name pg_temp.checked)""")
    # The input function of a composite type runs the check of its field.
    path = "$.row" if kind == "pg_temp.pair" else "$.sub"
    check_that_ann_stays_ann(ann, f"jwt.claim_as('shop', '{path}', NULL::{kind})", "text", "ann")


def test_an_accessor_in_a_loop_over_many_tokens_keeps_its_memory_flat(db: Database) -> None:
    db.create_app(algorithms="{HS256}")
    db.run("""CREATE FUNCTION pg_temp.loop(count int) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
        FOR n IN 1..count LOOP
            PERFORM jwt.authenticate('shop', jwt.sign('shop', jsonb_build_object('big', lpad(n::text, 4000))));
            ASSERT jwt.claim('shop', 'big')::int = n;
        END LOOP; END $$; BEGIN; SELECT pg_temp.loop(2000)""")
    before = db.private_memory()
    db.run("SELECT pg_temp.loop(5000)")
    assert db.private_memory() - before < 2**20


# Calls every kind of function that only reads, and then tries one that writes.
MEDDLE = """
    CREATE TABLE outcomes (sqlstate text);
    CREATE FUNCTION meddle() RETURNS boolean LANGUAGE plpgsql AS $$
    BEGIN
        IF current_setting('my.write', true) <> '' THEN
            PERFORM jwt.try_authenticate('blog', jwt.sign('blog')), jwt.claims('blog'), jwt.jwks('blog');
            PERFORM jwt.try_verify('shop', current_setting('my.token')), jwt.jwks('shop');
            BEGIN
                EXECUTE 'SELECT ' || current_setting('my.write');
                INSERT INTO public.outcomes VALUES ('00000');
            EXCEPTION WHEN OTHERS THEN
                INSERT INTO public.outcomes VALUES (SQLSTATE);
            END;
        END IF;
        RETURN true;
    END $$;
    CREATE FUNCTION meddle_in_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM meddle(); RETURN NULL; END $$;
    CREATE FUNCTION meddle_in_ddl() RETURNS event_trigger LANGUAGE plpgsql
        AS $$ BEGIN PERFORM public.meddle(); END $$"""
HOOKS = {
    "trigger": "CREATE TRIGGER meddle AFTER INSERT OR UPDATE OR DELETE ON {} "
    "FOR EACH ROW EXECUTE FUNCTION meddle_in_row()",
    "check": "ALTER TABLE {} ADD CHECK (meddle())",
    "default": "ALTER TABLE {0} ADD note boolean; ALTER TABLE {0} ALTER note SET DEFAULT meddle()",
}
WRITES = ["jwt.rotate('shop', true)", "jwt.drop_app('shop')", "jwt.revoke_subject('shop', 'ann')"]


def start_meddling(db: Database) -> None:
    for app in ("shop", "blog"):
        db.create_app(app, **NO_GRACE)
    db.run(MEDDLE)
    db.run("SELECT set_config('my.token', shop.jwt_sign(), false)")


@pytest.mark.parametrize("hook", HOOKS)
def test_code_on_our_tables_may_read_in_the_middle_of_a_change_but_not_start_another(db: Database, hook: str) -> None:
    start_meddling(db)
    for table in db.column("SELECT 'jwt.' || tablename FROM pg_tables WHERE schemaname = 'jwt'"):
        db.run(HOOKS[hook].format(table))
    for write in WRITES:
        db.run("SELECT set_config('my.write', %s, false)", write)
        exercise(db)
    assert db.column("SELECT DISTINCT * FROM outcomes") == ["55000"]
    assert "critical" not in db.problems()


def test_an_event_trigger_may_read_while_an_apps_functions_are_made_but_not_start_a_change(db: Database) -> None:
    start_meddling(db)
    db.run("CREATE EVENT TRIGGER meddle ON ddl_command_end EXECUTE FUNCTION meddle_in_ddl()")
    db.run("SET my.write = $$jwt.alter_app('shop', audience => random()::text)$$")
    db.call("repair_app", "shop")
    db.call("drop_app", "shop")
    assert db.column("SELECT DISTINCT * FROM outcomes") == ["55000"]


def test_the_hint_for_a_trigger_that_has_to_write_works(db: Database) -> None:
    db.create_app(refresh_reuse_window="0")
    db.run("""CREATE FUNCTION lock_out() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN PERFORM jwt.revoke_subject('shop', 'ann'); RETURN NULL; END $$""")
    stolen, other = db.login(), db.login()
    db.refresh(stolen)
    trigger = "TRIGGER lock_out AFTER INSERT ON jwt._event {} FOR EACH ROW EXECUTE FUNCTION lock_out()"
    db.run(f"CREATE {trigger.format('')}")
    assert "INITIALLY DEFERRED" in (db.fails("55000", "refresh", "shop", stolen.refresh).message_hint or "")
    db.run(f"DROP TRIGGER lock_out ON jwt._event; CREATE CONSTRAINT {trigger.format('INITIALLY DEFERRED')}")
    assert (db.try_refresh(stolen.refresh), db.reason(other.access)) == ("reused", "revoked")


@pytest.mark.parametrize(
    "sql", ["UPDATE jwt._session SET device = '1'", "DELETE FROM jwt._session", "TRUNCATE jwt._session"]
)
def test_a_trigger_that_rewrites_a_row_under_a_call_gets_a_clear_error(shop: Database, sql: str) -> None:
    login = shop.login()
    shop.run(f"""
        CREATE FUNCTION rewrite() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {sql}; RETURN NULL; END $$;
        CREATE TRIGGER rewrite AFTER INSERT ON jwt._revoked_token FOR EACH ROW EXECUTE FUNCTION rewrite()""")
    assert "_session" in (shop.fails("55000", "logout", "shop", login.refresh).message_primary or "")
    assert shop.reason(shop.refresh(login).access) is None


def test_every_function_that_may_write_is_refused_inside_a_change(db: Database) -> None:
    start_meddling(db)
    db.run(HOOKS["trigger"].format("jwt._revoked_token"))
    writers = db.column("""
        SELECT format('jwt.%I(%s)', proname, string_agg('NULL::' || argument, ', ' ORDER BY n) FILTER (WHERE n > 0))
        FROM pg_proc p LEFT JOIN unnest(proargtypes::regtype[]) WITH ORDINALITY a (argument, n) ON true
        WHERE pronamespace = 'jwt'::regnamespace AND probin IS NOT NULL AND proparallel = 'u' AND provolatile = 'v'
          AND proname !~ '^_|authenticate|exchange|_with$' GROUP BY p.oid, proname""")
    for write in writers:
        db.run("SELECT set_config('my.write', %s, false)", write)
        db.call("consume", "shop", db.sign())
    assert db.column("SELECT * FROM outcomes") == ["55000"] * len(writers)
    assert len(writers) > 30

"""Promise 8, from the files that each release left. test_live_upgrade.py has the part that needs the old library."""

import base64
import json
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from tests.support.cluster import ROOT, SCRATCH, Cluster
from tests.support.database import Database, Login
from tests.support.scene import ROLES, Scene, exercise
from tests.support.users import add_users

UPDATE = "ALTER EXTENSION pg_jwt_keys UPDATE"
# A user's objects that depend on the extension's, and changed privileges.
IN_USE = """
    CREATE VIEW my_apps AS SELECT app, issuer FROM jwt.apps;
    CREATE VIEW me AS SELECT shop.jwt_claims();
    CREATE FUNCTION new_app(name text) RETURNS void BEGIN ATOMIC SELECT jwt.create_app(name, issuer => 'x'); END;
    GRANT EXECUTE ON FUNCTION jwt.create_app TO login_service WITH GRANT OPTION;
    REVOKE EXECUTE ON FUNCTION jwt.alter_app FROM PUBLIC"""


@pytest.fixture(scope="module")
def own_cluster() -> Iterator[Cluster]:
    with Cluster() as cluster:
        master_key = cluster.init().write_private("master", base64.b64encode(bytes(range(32))).decode())
        cluster.start({"pg_jwt_keys.master_key_file": master_key}).psql("postgres", ROLES)
        yield cluster


@pytest.fixture
def old(own_cluster: Cluster) -> Iterator[Database]:
    """This library over the tables and functions of 0.3.0."""
    with own_cluster.new_database(version="0.3.0") as db:
        yield db


@pytest.fixture
def oldest(own_cluster: Cluster) -> Iterator[Database]:
    """The tables and functions of 0.1.0, with the rows of its dump."""
    with own_cluster.new_database(extension=False) as db:
        own_cluster.psql(db.name, dump_of("0.1.0", into_its_own_version=True))
        yield db


@pytest.fixture
def older(own_cluster: Cluster) -> Iterator[Database]:
    """The same of 0.2.0."""
    with own_cluster.new_database(extension=False) as db:
        own_cluster.psql(db.name, dump_of("0.2.0", into_its_own_version=True))
        yield db


def dump_of(release: str, into_its_own_version: bool = False) -> str:
    dump = (ROOT / "tests/released" / release / "dump.sql").read_text()
    version = f"VERSION '{release}'" if into_its_own_version else "WITH SCHEMA jwt"
    return dump.replace("pg_jwt_keys WITH SCHEMA jwt", f"pg_jwt_keys {version}")


def test_an_updated_database_equals_a_new_one(own_cluster: Cluster, old: Database) -> None:
    with own_cluster.new_database() as new:
        for db in (old, new):
            Scene(db)
            db.run(IN_USE)
        assert own_cluster.definitions(old) != own_cluster.definitions(new)
        for db in (old, new):
            for kind in ("TABLES", "FUNCTIONS"):
                db.run(f"ALTER DEFAULT PRIVILEGES IN SCHEMA jwt GRANT ALL ON {kind} TO web")
        old.run(UPDATE)
        assert own_cluster.definitions(old) == own_cluster.definitions(new)
    old.run("SELECT new_app('blog')")
    assert old.rows("SELECT * FROM my_apps ORDER BY 1") == [("blog", "x"), ("shop", "me")]


def test_the_library_serves_the_old_catalog_and_a_warm_connection_goes_on_after_the_update(old: Database) -> None:
    scene, warm = Scene(old), old.another()
    scene.check_reading(old)
    old.run(UPDATE)
    assert {token: warm.reason(token) for token in scene.reasons} == scene.reasons
    scene.check_reading(old)
    scene.check_writing(warm)


def test_nothing_is_stored_in_the_old_catalog_that_would_make_the_old_library_refuse_an_app(old: Database) -> None:
    """It takes a name that it does not know for damage."""
    known = json.loads(re.findall(r"\{\"claims_function\".*\}", dump_of("0.3.0"))[0])
    Scene(old)
    old.run('SELECT jwt.configure(app, settings || \'{"leeway": "9s"}\') FROM jwt.settings WHERE client IS NULL')
    assert set() < old.one("SELECT later_settings FROM jwt._app").keys() <= known.keys()


def test_what_is_new_asks_for_the_update_on_the_old_catalog(old: Database) -> None:
    old.create_app()
    calls = [("grant", "shop", "inspect", "web"), ("configure", "shop", {"ended_session_retention": "1 day"})]
    calls += [("configure", "shop", {"self_service": True}), ("configure", "shop", {"exchange_audiences": ["billing"]})]
    for call in calls:
        assert UPDATE in (old.fails("55000", *call).message_hint or "")
    old.run(UPDATE)
    for call in calls:
        old.call(*call)


def test_the_update_drops_the_defaults_that_the_old_library_stored(own_cluster: Cluster) -> None:
    with own_cluster.new_database(extension=False) as db:
        own_cluster.psql(db.name, dump_of("0.3.0", into_its_own_version=True))
        db.run(UPDATE)
        assert db.one("SELECT later_settings FROM jwt._app") == {"claims_function": "public.claims_for"}


def test_a_reuse_shows_its_subject_to_the_same_roles_before_and_after_the_update(old: Database) -> None:
    old.create_app("blog", refresh_reuse_window="0")
    subject, details = "out of " * 100, []
    for command in ("SELECT", "ALTER EXTENSION pg_jwt_keys UPDATE"):
        old.run(command)
        login = old.login({"sub": subject}, "blog")
        old.refresh(login, "blog")
        assert old.try_refresh(login.refresh, "blog") == "reused"
        details.append(f"a refresh token was reused: ended session {login.id}")
    sql = "SELECT detail FROM jwt.events WHERE app = 'blog' AND action = 'refresh' ORDER BY id"
    assert old.new_role("monitor", app="blog").column(sql) == details
    assert old.new_role("revoke", app="blog").column(sql) == [f"{detail} of {subject}"[:500] for detail in details]
    stored = old.column("SELECT detail FROM jwt._event WHERE app = 'blog' AND app_id < 0 ORDER BY id")
    assert [" of " in detail for detail in stored] == [True, False]


def test_every_table_of_the_old_catalog_can_be_written(old: Database) -> None:
    scene = Scene(old)
    scene.check_writing(old)
    old.call("drop_tenant", "shop", "acme")
    exercise(old)
    assert old.call("reseal") > 0
    old.call("drop_app", "blog")


@pytest.mark.parametrize(("release", "fixture"), [("0.1.0", "oldest"), ("0.2.0", "older")])
def test_a_catalog_that_is_two_releases_old_asks_for_the_update_and_then_equals_a_new_one(
    own_cluster: Cluster, release: str, fixture: str, request: pytest.FixtureRequest
) -> None:
    oldest: Database = request.getfixturevalue(fixture)
    token = oldest.one("SELECT token FROM tokens WHERE reason IS NULL LIMIT 1")
    for call in (
        *[(function, "shop", token) for function in ("verify", "try_verify", "authenticate", "revoke_token")],
        *[(function, "shop") for function in ("claims", "sign", "jwks", "rotate", "alter_app", "drop_app")],
        *[("create_app", "blog"), ("import_keystore", "shop", b"", ""), ("rotate_all",), ("reseal",)],
    ):
        assert UPDATE in (oldest.fails("55000", *call).message_hint or "")
    oldest.run(UPDATE)
    assert oldest.reason(token) is None
    with own_cluster.new_database(version=release) as updated, own_cluster.new_database() as new:
        updated.run(UPDATE)
        assert own_cluster.definitions(updated) == own_cluster.definitions(new)


def test_each_app_gets_its_new_functions_for_its_own_and_keeps_a_function_that_was_in_their_way(
    own_cluster: Cluster, oldest: Database
) -> None:
    owner = oldest.new_role()
    functions = oldest.column("SELECT oid::regprocedure::text FROM pg_proc WHERE pronamespace = 'shop'::regnamespace")
    for owned in ("SCHEMA shop", *(f"FUNCTION {function}" for function in functions)):
        oldest.run(f"ALTER {owned} OWNER TO {owner.user}")
    copy = "INSERT INTO jwt._app SELECT (jsonb_populate_record(a, %s)).* FROM jwt._app a WHERE name = 'shop'"
    for number, app in enumerate(("o'k \"", "gone", "blog"), 1):
        oldest.run(copy, {"id": number, "name": app})
        oldest.run("SELECT jwt._create_functions(%s)", app)
    oldest.run("DROP SCHEMA gone CASCADE; CREATE FUNCTION blog.jwt_refresh(text) RETURNS text RETURN 'mine'")
    oldest.notices.clear()
    oldest.run(UPDATE)
    assert oldest.notices == ['schema "blog" already has a function jwt_refresh, which is left as it is']
    assert oldest.one("SELECT blog.jwt_refresh(''), blog.jwt_logout('')") == ("mine", False)
    assert oldest.column("SELECT app FROM jwt.health WHERE problem LIKE '%lacks some%'") == ["gone"]
    oldest.call("grant", "shop", "admin", owner.user)
    assert owner.one("""SELECT shop.jwt_logout(refresh_token) FROM shop.jwt_start_session('{"sub": "u"}')""")
    assert "CREATE FUNCTION shop.jwt_refresh" in own_cluster.run("pg_dump", oldest.name)
    oldest.run("DROP TABLE shop.orders")
    owner.call("repair_app", "shop")
    owner.call("drop_app", "shop")
    assert oldest.one("SELECT count(*) FROM pg_proc WHERE pronamespace = 'shop'::regnamespace") == 0


def test_events_go_on_from_those_of_the_oldest_version(oldest: Database) -> None:
    oldest.run(UPDATE)
    oldest.run("SELECT jwt.export_key('shop', %s) FROM generate_series(1, 9990)", exportable(oldest))
    assert oldest.one("SELECT count(*), max(id) - min(id) FROM jwt.events") == (10_000, 9_999)


def exportable(db: Database) -> str:
    return str(db.one("SELECT min(kid) FROM jwt.keys WHERE state = 'current' AND algorithm = 'HS256'"))


def test_the_extensions_owner_owns_all_its_members_whoever_ran_the_updates(own_cluster: Cluster) -> None:
    with own_cluster.new_database(version="0.1.0") as db, own_cluster.new_database() as new:
        for version in ("0.2.0", "0.3.0", "0.4.0"):
            updater = db.new_role()
            db.run(f"ALTER ROLE {updater.user} SUPERUSER")
            updater.run(f"{UPDATE} TO '{version}'")
            db.run(f"ALTER ROLE {updater.user} NOSUPERUSER")
        assert own_cluster.definitions(db) == own_cluster.definitions(new)
        assert "role_" not in own_cluster.run("pg_dump", db.name)
        db.create_app()
        login = db.login()
        assert db.new_role("sign").column("SELECT id FROM jwt.sessions") == [login.id]
        updater.sql_fails("42501", "UPDATE jwt._session SET claims = '{}'")
        assert "critical" not in db.problems()


AUDIT = """
    CREATE TABLE ddl (command text, by text);
    CREATE FUNCTION audit() RETURNS event_trigger LANGUAGE plpgsql
        AS $$ BEGIN INSERT INTO public.ddl VALUES (TG_TAG, shop.jwt_claim('sub')); END $$"""


def test_an_event_trigger_that_reads_a_claim_does_not_stop_the_update(old: Database) -> None:
    old.create_app()
    old.run(AUDIT)
    for event in ("ddl_command_start", "ddl_command_end", "sql_drop"):
        old.run(f"CREATE EVENT TRIGGER {event} ON {event} EXECUTE FUNCTION audit()")
    with old.connection.transaction():
        old.call("authenticate", "shop", old.sign({"sub": "dba"}))
        old.run(UPDATE)
    assert old.rows("SELECT * FROM ddl WHERE by IS NOT NULL") == [("ALTER EXTENSION", "dba")] * 2
    assert old.one("SELECT count(*) FROM ddl WHERE by IS NULL") > 10
    old.call("add_tenant", "shop", "acme")
    old.call("drop_tenant", "shop", "acme")


def test_nor_does_one_that_runs_after_each_command_stop_the_update_from_the_oldest_version(oldest: Database) -> None:
    oldest.run(f"{AUDIT}; CREATE EVENT TRIGGER audit ON ddl_command_end EXECUTE FUNCTION audit()")
    oldest.run(UPDATE)
    assert oldest.one("SELECT count(*) FROM ddl") > 10


def test_a_dbas_own_privileges_on_a_member_that_changes_hands_stay_in_dumps(
    own_cluster: Cluster, old: Database
) -> None:
    old.run("ALTER FUNCTION jwt.refresh OWNER TO web; REVOKE EXECUTE ON FUNCTION jwt.refresh FROM PUBLIC")
    old.run(UPDATE)
    assert re.search(r"REVOKE ALL ON FUNCTION jwt.refresh\(.*\) FROM PUBLIC", own_cluster.run("pg_dump", old.name))


def test_the_update_gives_up_on_a_lock_at_once_and_whole(own_cluster: Cluster, old: Database) -> None:
    old.create_app()
    before, holder = own_cluster.definitions(old), old.another()
    with holder.connection.transaction(), ThreadPoolExecutor(1) as pool:
        holder.call("revoke_subject", "shop", "u")
        error = pool.submit(old.sql_fails, "55P03", UPDATE).result(timeout=30)
        assert error.message_hint == "Run the update again."
    assert own_cluster.definitions(old) == before
    with old.connection.transaction():
        old.run(f"SET lock_timeout = '7s'; {UPDATE}")
        assert old.one("SHOW lock_timeout") == "7s"


@pytest.mark.parametrize("route", ["directly", "through its own version"])
@pytest.mark.parametrize(("release", "token_count"), [("0.1.0", 8), ("0.2.0", 14), ("0.3.0", 14)])
def test_a_dump_of_each_release_restores_and_its_tokens_and_sessions_go_on(
    own_cluster: Cluster, release: str, token_count: int, route: str
) -> None:
    with own_cluster.new_database(extension=False) as db:
        if (release, route) == ("0.1.0", "directly"):
            # A dump names a function by all its arguments, and this one gained some in 0.2.0.
            output = own_cluster.run("psql", "-XAtq", db.name, stdin=dump_of(release))
            assert re.findall(r"ERROR: +(function \S+)\(|ERROR", output) == ["function jwt.create_app"]
        else:
            own_cluster.psql(db.name, dump_of(release, into_its_own_version=route != "directly"))
            db.run(UPDATE)
            db.another(user="login_service").fails("22023", "create_app", "")
        if route == "directly":
            assert "lacks some of its functions" in db.problems()
            db.call("repair_app", "shop")
        assert db.rows("SELECT FROM shop.jwt_explain()")
        assert db.one("SELECT extversion FROM pg_extension WHERE extname = 'pg_jwt_keys'") == "0.4.0"
        tokens, web = db.rows("SELECT * FROM tokens"), db.another(user="web")
        assert len(tokens) == token_count
        assert [(token, web.reason(token)) for token, _ in tokens] == tokens
        with web.connection.transaction():
            web.call("authenticate", "shop", tokens[0][0])
            assert web.column("SELECT org FROM shop.orders") == ["acme", "acme"]
        assert db.column("SELECT DISTINCT sealed FROM jwt.keys WHERE sealed IS NOT NULL") == [True]
        for algorithm in ("ES256", "RS256", "EdDSA", "HS256"):
            assert web.reason(db.another(user="login_service").sign(algorithm=algorithm)) is None
        if release != "0.1.0":
            answers = [web.try_refresh(token) for token in db.column("SELECT token FROM refresh_tokens")]
            reasons = [answer if isinstance(answer, str) else web.reason(answer.access) for answer in answers]
            assert reasons == db.column("SELECT reason FROM refresh_tokens")
            assert reasons[:4] == [None, None, "revoked", "revoked"]
        assert web.one("SELECT valid FROM shop.jwt_refresh(%s)", db.login().refresh)
        # A dump grows old, and then its rotation is overdue.
        db.table("rotate", "shop")
        assert db.problems() == "warning: no rotation job is scheduled"


def test_the_library_says_when_the_catalog_is_newer_than_itself(new_cluster: Callable[[], Cluster]) -> None:
    (scripts,) = {path.parent for path in (SCRATCH / "server").rglob("pg_jwt_keys.control")}
    (scripts / "pg_jwt_keys--0.4.0--9.0.0.sql").write_text("ALTER TABLE jwt._app RENAME issuer TO iss")
    with new_cluster().init().start().new_database() as db:
        db.create_app()
        token, warm = db.sign(), db.another()
        assert warm.reason(token) is None
        db.run(f"{UPDATE} TO '9.0.0'")
        for call in (("verify", "shop", token), ("claims", "shop"), ("rotate_all",), ("create_app", "blog")):
            for connection in (warm, db.another()):
                error = connection.fails("55000", *call)
                assert "newer" in (error.message_primary or "")
                assert (error.message_hint or "").startswith("Reconnect")


def test_an_ending_covers_the_longest_token_that_an_app_from_0_2_may_have_given(older: Database) -> None:
    """That version kept no record of an earlier token_lifetime."""
    older.run("UPDATE jwt._app SET token_lifetime = '1 minute'; UPDATE jwt._session SET access_until = now()")
    older.run(f"DELETE FROM jwt._revoked_token; {UPDATE}")
    older.call("end_sessions", "shop", "bob")
    assert older.one("SELECT expires_at - now() FROM jwt._revoked_token") > timedelta(days=89 * 365)


def test_the_update_deletes_the_statistics_that_name_the_subjects_of_stolen_sessions(older: Database) -> None:
    older.run("ANALYZE jwt._event")
    named = "SELECT count(*) FROM pg_statistic s WHERE starelid = 'jwt._event'::regclass AND s::text LIKE '%% of cy%%'"
    assert older.one(named) == 1
    older.run(UPDATE)
    assert older.one(named) == 0


def test_a_session_from_0_2_takes_a_claims_function_and_new_timeouts(older: Database) -> None:
    older.run(UPDATE)
    add_users(older, "login_service")
    older.call("configure", "shop", {"session_lifetime": "80 years"})
    assert older.column("SELECT DISTINCT expires_at = created_at + '80 years' FROM jwt.sessions") == [True]
    older.run("UPDATE users SET role = 'guest'")
    login = older.try_refresh(older.column("SELECT token FROM refresh_tokens")[0])
    assert isinstance(login, Login)
    assert older.call("verify", "shop", login.access)["role"] == "guest"

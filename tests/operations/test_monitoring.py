"""jwt.events and jwt.health."""

from collections.abc import Callable

from tests.support.cluster import HAS_CRON, Cluster
from tests.support.database import NO_GRACE, Database, wait_for
from tests.support.tokens import SECRET


def test_events_say_who_did_what_to_which_key(shop: Database) -> None:
    admin = shop.new_role("admin")
    since = shop.one("SELECT max(id) FROM jwt.events")
    static = admin.call("add_static_key", "shop")
    admin.call("import_secret", "shop", SECRET, kid="legacy")
    admin.call("export_key", "shop", static)
    admin.call("revoke_key", "shop", static, "left in a repository")
    admin.call("alter_app", "shop", audience="api", leeway="1 second")
    admin.call("grant", "shop", "sign", "postgres")
    admin.call("revoke_grant", "shop", "sign", "postgres")
    admin.table("rotate", "shop")
    changes = admin.table("rotate", "shop", True)
    events = shop.rows(
        "SELECT action, kid, detail FROM jwt.events WHERE id > %s AND actor = %s AND at <= now() ORDER BY id",
        since,
        admin.user,
    )
    assert events == [
        ("add_static_key", static, "created ES256 key"),
        ("import_secret", "legacy", "static HS256 key"),
        ("export_key", static, "jwk"),
        ("revoke_key", static, "left in a repository"),
        ("alter_app", None, "audience, leeway"),
        ("grant", None, "sign to postgres"),
        ("revoke_grant", None, "sign from postgres"),
        *(("rotate", kid, f"{action} ES256 key") for *_, kid, action in changes),
    ]
    assert shop.column("SELECT DISTINCT action FROM jwt.events WHERE id < %s", since) == ["create_app"]

    admin.call("drop_app", "shop")
    assert shop.rows("SELECT app, action, actor FROM jwt.events") == [("shop", "drop_app", admin.user)]


def test_an_app_keeps_its_latest_ten_thousand_events(shop: Database) -> None:
    shop.run("SELECT jwt.export_key('shop', kid) FROM jwt.keys, generate_series(1, 5100)")
    assert shop.one("SELECT count(*), max(id) - min(id), min(action) FROM jwt.events") == (10_000, 9_999, "export_key")


def test_health_reports_overdue_rotation_until_it_is_done(db: Database) -> None:
    db.create_app(**NO_GRACE)
    assert db.problems().splitlines() == [
        "warning: no rotation job is scheduled",
        "warning: private keys are stored unsealed",
    ]
    db.call("alter_app", "shop", rotation_interval="2 seconds")
    wait_for(lambda: "warning: rotation is overdue" in db.problems())
    db.table("rotate", "shop")
    assert "overdue" not in db.problems()
    db.call("alter_app", "shop", jwks_max_age="2 seconds")
    assert "rotations will be skipped" in db.problems()


def test_health_reports_a_broken_line_and_its_hint_mends_it(shop: Database) -> None:
    assert shop.sign()
    shop.run("DELETE FROM jwt._key WHERE state = 'current'")
    shop.fails("55000", "sign", "shop")
    shop.run(shop.one("SELECT hint FROM jwt.health WHERE severity = 'critical'").removeprefix("Run: "))
    assert "critical" not in shop.problems()
    assert shop.sign()


def test_an_app_that_only_verifies_needs_a_job_once_it_has_revoked_a_token(db: Database) -> None:
    db.create_app(algorithms="{}")
    assert db.problems() == ""
    db.call("revoke_token", "shop", "j", "2100-01-01")
    assert db.problems() == "warning: no rotation job is scheduled"


def test_health_reports_two_states_that_are_otherwise_silent_and_its_hints_mend_them(
    cluster: Cluster, shop: Database
) -> None:
    with cluster.new_database(extension=False) as restored:
        for options in (["--schema-only"], ["--data-only", "--disable-triggers"]):
            cluster.psql(restored.name, cluster.run("pg_dump", *options, shop.name))
        restored.mend("not enabled always")
    shop.run(f"ALTER SCHEMA jwt OWNER TO {shop.new_role().user}")
    shop.mend("not a superuser")


def test_health_reports_an_owner_who_should_not_be_one_and_its_hints_mend_that(
    new_cluster: Callable[[], Cluster],
) -> None:
    cluster = new_cluster().init()
    with (cluster.start_with_cron() if HAS_CRON else cluster.start()).connect() as db:
        installer = db.new_role()
        db.run("CREATE EXTENSION pg_cron;" * HAS_CRON + f"CREATE SCHEMA jwt; ALTER ROLE {installer.user} SUPERUSER")
        installer.run("CREATE EXTENSION pg_jwt_keys")
        db.create_app()
        stranger = db.new_role().user
        for member in ("TABLE jwt._session", "VIEW jwt.sessions", "FUNCTION jwt.refresh", "TYPE jwt._role"):
            db.run(f"ALTER {member} OWNER TO {stranger}")
        db.mend("other than its owner")
        db.run(f"DROP ROLE {stranger}; ALTER ROLE {installer.user} NOSUPERUSER")
        db.mend("the extension is owned")


def test_health_checks_only_the_app_that_is_asked_for_and_hides_the_others_names(shop: Database) -> None:
    def scans_for_shop() -> int:
        with shop.connection.transaction():
            before = shop.index_scans("_key")
            assert "unsealed" in shop.problems()
            return shop.index_scans("_key") - before

    alone = scans_for_shop()
    for app in ("blog", "wiki"):
        shop.create_app(app)
    assert scans_for_shop() == alone
    shop.run(f"GRANT INSERT ON jwt._event TO {shop.new_role().user}")
    everything = shop.rows("SELECT * FROM jwt.health")
    assert everything == shop.table("_findings")
    assert [app for app, severity, *_ in everything if severity == "critical"] == ["blog", "shop", "wiki"]
    assert shop.new_role("monitor").rows("SELECT * FROM jwt.health") == [row for row in everything if row[0] == "shop"]

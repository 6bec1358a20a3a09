"""Scheduling on real pg_cron."""

import re
from collections.abc import Callable

import pytest

from tests.support.cluster import Cluster
from tests.support.database import Database, wait_for

EVERY_MINUTE = "* * * * *"


def home(cluster: Cluster) -> Database:
    db = cluster.connect()
    db.run("CREATE EXTENSION pg_cron; CREATE EXTENSION pg_jwt_keys")
    return db


def test_pg_cron_rotates_through_our_job_a_hand_written_one_and_the_hint_for_another_database(
    cron_cluster: Cluster,
) -> None:
    with home(cron_cluster) as db, cron_cluster.new_database() as elsewhere:
        apps = [(db, "Bob's Shop"), (db, "blog"), (elsewhere, "shop")]
        for database, app in apps:
            database.create_app(app, rotation_interval="1 second")
        db.new_role("rotate", app="Bob's Shop").call("schedule_rotation", "Bob's Shop", EVERY_MINUTE)
        db.run("SELECT cron.schedule(%s, 'SELECT blog.jwt_rotate()')", EVERY_MINUTE)
        error = elsewhere.fails("55000", "schedule_rotation", "shop", EVERY_MINUTE)
        assert error.message_primary == 'pg_cron lives in database "postgres"'
        assert (error.message_hint or "").startswith(
            "Connect to that database and run: SELECT cron.schedule_in_database"
        )
        role = elsewhere.new_role("rotate")
        hint = role.fails("55000", "schedule_rotation", "shop", EVERY_MINUTE).message_hint or ""
        db.run(";".join(re.findall(r"GRANT [^;]*", hint)))
        db.another(user=role.user).run(hint.split("run: ")[1])

        retired = "SELECT count(*) FROM jwt.keys WHERE app = %s AND state = 'retired'"
        wait_for(lambda: all(database.one(retired, app) for database, app in apps), seconds=150)
        assert "job" not in db.problems("blog") + db.problems("Bob's Shop")
        elsewhere.call("alter_app", "shop", rotation_interval="1 day")
        assert "rotat" not in elsewhere.problems()

        db.run((elsewhere.fails("55000", "unschedule_rotation", "shop").message_hint or "").split("run: ")[1])
        assert db.one("SELECT count(*) FROM cron.job") == 2


def test_where_pg_cron_is_in_another_database_health_goes_by_the_last_run(cron_cluster: Cluster) -> None:
    with home(cron_cluster) as db, cron_cluster.new_database() as elsewhere:
        elsewhere.create_app()
        assert "info: no rotation job can be seen" in elsewhere.problems()
        elsewhere.run("UPDATE jwt._app SET created_at = now() - '3 hours'::interval")
        assert "warning: no run of rotate is on record" in elsewhere.problems()
        for age, is_reported in (("110 minutes", False), ("130 minutes", True)):
            elsewhere.table("rotate_all")
            assert "rotat" not in elsewhere.problems()
            elsewhere.run("UPDATE jwt._rotation SET ran_at = ran_at - %s::interval", age)
            assert ("warning: rotate has not run since 2" in elsewhere.problems()) == is_reported

        db.run((elsewhere.fails("55000", "schedule_rotation", "shop").message_hint or "").split("run: ")[1])
        hints: list[str] = []
        elsewhere.connection.add_notice_handler(lambda notice: hints.append(notice.message_hint or ""))
        elsewhere.call("drop_app", "shop")
        assert "is left behind" in elsewhere.notices[0]
        assert db.rows(hints[0].split("run: ")[1]) == [(True,)]
        assert elsewhere.rows("SELECT * FROM jwt._rotation") == []


def test_a_schedule_is_taken_whole_or_not_at_all(cron_cluster: Cluster) -> None:
    with home(cron_cluster) as db:
        db.create_app()
        for schedule in ("*/5 0-6,22 1 JAN-mar mon-fri", " 0\t1  * * 1-5/2 ", "@hourly"):
            db.call("schedule_rotation", "shop", schedule)
        for schedule in (
            "0 0 * * * *",
            "0 * * * * UTC",
            "0 * * * *;",
            "0 * * * 1#2",
            "0 * * *",
            "@daily at 3",
            "0 * * * *\nx",
            "",
        ):
            db.fails("22023", "schedule_rotation", "shop", schedule)
        assert db.column("SELECT schedule FROM cron.job") == ["@hourly"]


def test_an_app_has_one_job_whoever_schedules_it_and_loses_it_when_dropped(cron_cluster: Cluster) -> None:
    jobs = "SELECT jobid, schedule, username FROM cron.job WHERE command LIKE '%shop%'"
    with home(cron_cluster) as db:
        db.create_app()
        first = db.call("schedule_rotation", "shop")
        assert db.rows(jobs) == [(first, "0 * * * *", "postgres")]
        assert db.call("schedule_rotation", "shop", "5 * * * *") == first
        role = db.new_role("rotate")
        second = role.call("schedule_rotation", "shop")
        role.fails("22023", "schedule_rotation", "shop", "every day'")
        assert db.rows(jobs) == [(second, "0 * * * *", role.user)]
        for _ in range(2):
            db.call("unschedule_rotation", "shop")
        assert db.rows(jobs) == []
        assert "no rotation job is scheduled" in role.problems()

        role.call("schedule_rotation", "shop")
        assert "job" not in db.problems()
        db.call("revoke_grant", "shop", "rotate", role.user)
        assert "may not rotate" in db.problems()
        db.call("grant", "shop", "rotate", role.user)
        db.run(f"ALTER ROLE {role.user} NOLOGIN")
        assert "cannot log in" in db.problems()
        role.fails("55000", "schedule_rotation", "shop")
        db.new_role("admin").call("drop_app", "shop")
        assert db.rows(jobs) == []

        for name in ("x" * 62 + "a", "x" * 62 + "b"):
            db.create_app(name)
            db.call("schedule_rotation", name)
        assert db.one("SELECT count(*) FROM cron.job") == 2


def test_the_hints_lead_from_a_server_without_pg_cron_to_a_job(cron_cluster: Cluster) -> None:
    cron_cluster.stop()
    cron_cluster.start({"shared_preload_libraries": "pg_jwt_keys"})
    with cron_cluster.new_database() as db:
        db.create_app()
        hint = db.fails("55000", "schedule_rotation", "shop").message_hint or ""
        alter, setting, create = re.findall(
            r"ALTER SYSTEM[^;]*|(?<=cron.database_name = ')\w+|CREATE EXTENSION \w+", hint
        )
        db.run(alter)
    cron_cluster.stop()
    cron_cluster.start({"cron.database_name": setting})
    with cron_cluster.connect(db.name) as db:
        assert db.one("SHOW shared_preload_libraries") == "pg_jwt_keys, pg_cron"
        assert db.fails("55000", "schedule_rotation", "shop").message_hint == f"Run: {create};"
        db.run(create)
        assert db.call("schedule_rotation", "shop") == 1


def test_nothing_depends_on_how_the_session_reads_strings(cron_cluster: Cluster) -> None:
    odd = "-c standard_conforming_strings=off -c backslash_quote=off -c array_nulls=off -c transform_null_equals=on"
    with cron_cluster.connect(options=odd) as db:
        db.run("CREATE EXTENSION pg_cron; CREATE EXTENSION pg_jwt_keys")
        for app in ("shop", "it's \\ odd"):
            db.create_app(app)
            assert "no rotation job" in db.problems(app)
            db.call("schedule_rotation", app)
            assert db.problems(app) == "warning: private keys are stored unsealed"
            db.call("drop_app", app)
        assert db.one("SELECT count(*) FROM pg_proc WHERE proname = 'jwt_claim_as'") == 0
        assert db.notices == []


@pytest.mark.parametrize("setting", [{"shared_preload_libraries": ""}, {"max_worker_processes": 0}])
def test_health_warns_when_pg_crons_launcher_is_not_running(cron_cluster: Cluster, setting: dict[str, object]) -> None:
    with home(cron_cluster) as db:
        db.create_app()
        db.call("schedule_rotation", "shop")
        assert "job" not in db.problems()
    cron_cluster.stop()
    with cron_cluster.with_movable_clock().start(setting).connect() as db:
        # A launcher that is loaded has a minute to start.
        assert ("launcher" in db.problems()) == ("shared_preload_libraries" in setting)
        cron_cluster.set_clock("+61")
        assert "warning: the rotation job cannot run, because pg_cron's launcher is not running" in db.problems()


def test_a_standby_has_no_launcher_and_does_not_warn_of_that(
    cron_cluster: Cluster, new_cluster: Callable[[], Cluster]
) -> None:
    with home(cron_cluster) as db:
        db.create_app()
        db.call("schedule_rotation", "shop")
        follower = new_cluster().follow(cron_cluster).with_movable_clock().start()
        follower.set_clock("+61")
        with follower.connect() as standby:
            assert standby.problems() == "warning: private keys are stored unsealed"


def test_health_warns_when_a_job_has_missed_the_runs_that_its_schedule_has(cron_cluster: Cluster) -> None:
    """All in one transaction, so that the launcher never sees the job and runs it."""

    def is_reported_after(silence: str) -> bool:
        db.run("UPDATE jwt._rotation SET ran_at = now() - %s::interval WHERE app_id > 0", silence)
        return "warning: the rotation job has missed its runs since 2" in db.problems()

    with home(cron_cluster) as db, db.connection.transaction(force_rollback=True):
        db.create_app()
        db.table("rotate", "shop")
        for schedule, in_time, late in (
            ("0 * * * *", "110 minutes", "130 minutes"),
            ("*/5 * * * *", "110 minutes", "130 minutes"),
            ("@daily", "25 hours", "27 hours"),
            (" 30 3,4 * * * ", "25 hours", "27 hours"),
            ("0 0 * * SUN", "7 days", "8 days"),
            ("0 0 31 * *", "61 days", "63 days"),
        ):
            db.call("schedule_rotation", "shop", schedule)
            # A job that is new has had no chance yet.
            assert not is_reported_after(late), schedule
            db.run("UPDATE jwt._event SET at = at - '1 year'::interval")
            assert [is_reported_after(in_time), is_reported_after(late)] == [False, True], schedule
        db.table("rotate", "shop")
        assert "job" not in db.problems()

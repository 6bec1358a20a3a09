"""pg_dump, pg_upgrade and crashes."""

import os
import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psycopg
import pytest

from tests.support.cluster import BINDIR, Cluster, new_master_key
from tests.support.database import NO_GRACE, Database, unique, wait_for
from tests.support.scene import ROLES, Scene

NewCluster = Callable[..., Cluster]
MASTER_KEY = new_master_key()


def start_sealed(cluster: Cluster) -> Cluster:
    return cluster.start({"pg_jwt_keys.master_key_file": cluster.write_private("master", MASTER_KEY)})


@pytest.mark.parametrize(
    ("dump", "restore"),
    [
        ("-Fp", None),
        ("-Fc", "--single-transaction"),
        ("-Fd -j3", "-j3"),
        ("-Fc", "--no-owner --no-acl"),
        ("--inserts", None),
    ],
)
def test_a_dump_restores_whole_into_another_cluster(new_cluster: NewCluster, dump: str, restore: str | None) -> None:
    source, target = (start_sealed(new_cluster().init()) for _ in range(2))
    with source.new_database() as old, target.new_database(extension=False) as new:
        old.run(f"CREATE ROLE dropped; {ROLES}")
        scene = Scene(old)
        old.call("grant", "shop", "admin", "dropped")
        old.run("DROP ROLE dropped")
        scene.views = scene.read_views(old)
        new.run(ROLES)

        file = source.home / "dump"
        source.run("pg_dump", *dump.split(), "-f", file, old.name)
        if restore:
            target.run("pg_restore", "--exit-on-error", *restore.split(), "-d", new.name, file)
        else:
            target.psql(new.name, file.read_text())
        if restore and "--no-acl" in restore:
            scene.open_to_web(new)
        # The dropped role's grant belongs to nobody, and not to whoever has its OID over there.
        assert new.one("SELECT count(*) FROM jwt._grant WHERE role::oid = 0") == 1
        scene.check_reading(new)
        scene.check_writing(new)


def test_a_role_missing_from_the_new_cluster_loses_its_grant_and_fails_nothing(cluster: Cluster) -> None:
    with cluster.new_database() as old, cluster.new_database(extension=False) as new:
        old.create_app()
        gone, kept = old.new_role("sign", "rotate").user, old.new_role("sign").user
        dump = cluster.run("pg_dump", old.name)
        old.run(f"DROP ROLE {gone}")
        assert f'role "{gone}" does not exist' in cluster.psql(new.name, dump)
        new.run(f"CREATE ROLE {gone}")
        assert set(new.column("SELECT role::text FROM jwt.grants")) == {"postgres", kept}


@pytest.mark.parametrize(
    ("options", "has_keys"),
    [("--schema-only", False), ("--schema=shop", False), ("--exclude-table-data=jwt.*", False), ("--data-only", True)],
)
def test_which_dump_options_leave_the_keys_out(cluster: Cluster, options: str, has_keys: bool) -> None:
    with cluster.new_database() as db:
        db.create_app()
        assert (db.kid("current") in cluster.run("pg_dump", options, db.name)) == has_keys


def test_copy_binary_carries_a_grant_by_its_roles_name(cluster: Cluster, shop: Database) -> None:
    role, file = unique("rôle"), cluster.home / unique("grants")
    shop.run(f"CREATE ROLE {role}; SELECT jwt.grant('shop', 'sign', '{role}')")
    shop.run(f"COPY jwt._grant TO '{file}' (FORMAT binary); TRUNCATE jwt._grant; DROP ROLE {role}; CREATE ROLE {role}")
    shop.run(f"COPY jwt._grant FROM '{file}' (FORMAT binary)")
    assert shop.one("SELECT role = %s::regrole FROM jwt.grants WHERE privilege = 'sign'", role)


def test_a_backup_role_needs_bypassrls_and_fails_loudly_without_it(cluster: Cluster) -> None:
    with cluster.new_database() as db:
        db.create_app()
        role = db.new_role().user
        db.run(f"GRANT pg_read_all_data TO {role}")
        assert "row-level security" in cluster.run("pg_dump", "-U", role, db.name, check=False)
        db.run(f"ALTER ROLE {role} BYPASSRLS")
        assert db.kid("current") in cluster.run("pg_dump", "-U", role, db.name)


def test_pg_upgrade_carries_everything_over(new_cluster: NewCluster) -> None:
    """From 15 to 18 under `make test-all`, and otherwise to the same version."""
    source, target = new_cluster(Path(os.environ.get("TEST_OLDER_BINDIR", BINDIR))), new_cluster()
    with start_sealed(source.init()).new_database() as old:
        old.run(ROLES)
        scene = Scene(old)
    source.stop()
    target.init().run("pg_upgrade", "-U", "postgres", "-b", source.bindir, "-d", source.data, "-D", target.data)
    with start_sealed(target).connect(old.name) as new:
        scene.check_reading(new)
        scene.check_writing(new)
        assert new.one("SELECT attstorage::text, attstattarget FROM pg_attribute WHERE attname = 'secret'") == ("p", 0)
        assert "COPY jwt._key" in target.run("pg_dump", old.name)


def test_twenty_crashes_during_rotation_lose_no_token_or_session_and_break_no_line(new_cluster: NewCluster) -> None:
    cluster, rng = start_sealed(new_cluster().init()), random.Random(1)
    with cluster.new_database() as db:
        db.create_app(algorithms="{ES256,HS256}", **NO_GRACE)
        db.call("add_tenant", "shop", "acme")
        logins = [db.login()]
        db.call("alter_app", "shop", refresh_reuse_window="10 minutes")
    minted: list[str] = []

    def work(sql: str) -> None:
        with suppress(psycopg.OperationalError), cluster.connect(db.name) as worker:
            for _ in range(20_000):
                minted.append(worker.one(sql))
            raise AssertionError("the server was never killed")

    def keep_refreshing() -> None:
        """The crash may take the answer to a refresh that has committed."""
        with suppress(psycopg.OperationalError), cluster.connect(db.name) as worker:
            for _ in range(200_000):
                logins.append(worker.refresh(logins[-1]))
            raise AssertionError("the server was never killed")

    rotate = "SELECT shop.jwt_sign() FROM (SELECT count(*) FROM shop.jwt_rotate(true)) r"
    sign = """SELECT shop.jwt_sign('{"orgId": "acme"}', algorithm => 'HS256')"""
    for _ in range(20):
        enough = len(minted) + 20
        with ThreadPoolExecutor(4) as pool:
            workers = [pool.submit(work, sql) for sql in (rotate, rotate, sign)] + [pool.submit(keep_refreshing)]
            wait_for(lambda enough=enough: len(minted) > enough)
            time.sleep(rng.random() / 5)
            cluster.crash()
        for worker in workers:
            worker.result()
        with cluster.start().connect(db.name) as db:
            lines = "SELECT count(*) FROM jwt.keys WHERE state <> 'retired' GROUP BY tenant, algorithm, state"
            assert db.column(lines) == [1] * 8
    with cluster.connect(db.name) as db:
        assert db.one("SELECT count(shop.jwt_verify(token)) FROM unnest(%s::text[]) token", minted) == len(minted)
        assert db.one("SELECT count(*) FROM jwt.keys WHERE state = 'retired'") > 20 * 4
        assert len(logins) > 20
        assert db.reason(db.refresh(logins[-1]).access) is None


def test_two_options_leave_the_apps_out_with_no_warning(cluster: Cluster) -> None:
    with cluster.new_database() as db:
        db.create_app()
        role = db.new_role().user
        db.run(f"GRANT pg_read_all_data TO {role}")
        for options in (["--enable-row-security", "-U", role], ["-N", "jwt"]):
            dump = cluster.run("pg_dump", *options, db.name)
            assert [text in dump for text in ("CREATE EXTENSION", "pg_dump: ", db.kid("current"))] == [
                True,
                False,
                False,
            ]

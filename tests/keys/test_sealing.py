"""Promise 6 with a master key: secrets are sealed before they reach a table."""

import json
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.cluster import SERVER_USER, Cluster, new_master_key
from tests.support.database import NO_GRACE, Database, wait_for
from tests.support.signatures import entries
from tests.support.tokens import unb64

SETTING = "pg_jwt_keys.master_key_file"
FIRST, SECOND = new_master_key(), new_master_key()


@pytest.fixture
def server(new_cluster: Callable[[], Cluster]) -> Cluster:
    cluster = new_cluster().init()
    return cluster.start({SETTING: cluster.write_private("master", FIRST + "\n")})


@pytest.fixture
def sealed(server: Cluster) -> Iterator[Database]:
    with server.new_database() as db:
        db.create_app(algorithms="{ES256,HS256}", **NO_GRACE)
        yield db


def configure(db: Database, path: object) -> None:
    db.run(f"ALTER SYSTEM SET {SETTING} = '{path}'")
    db.run("SELECT pg_reload_conf()")
    wait_for(lambda: db.one(f"SHOW {SETTING}") == str(path))


def test_no_secret_is_in_a_dump_the_data_directory_or_the_wal(server: Cluster, sealed: Database) -> None:
    for algorithm in ("RS256", "EdDSA", "ML-DSA-87"):
        sealed.call("add_static_key", "shop", algorithm)
    sealed.call("import_secret", "shop", os.urandom(40))
    sealed.call("add_tenant", "shop", "acme")
    jwks = [json.loads(text) for text in sealed.column("SELECT jwt.export_key(app, kid) FROM jwt.keys")]
    sealed.table("rotate", "shop", True)
    assert sealed.one("SELECT bool_and(sealed) FROM jwt.keys")
    assert "seal" not in sealed.problems()
    assert sealed.reason(sealed.sign(algorithm="ML-DSA-87", static_key=True)) is None
    sealed.run("ANALYZE; CHECKPOINT")
    dump = server.run("pg_dump", sealed.name)
    server.stop()
    disk = b"".join(path.read_bytes() for path in [server.log, *server.data.rglob("*")] if path.is_file())

    def is_found(encoded: str) -> bool:
        raw = unb64(encoded)
        return raw.hex() in dump or encoded in dump or raw in disk or encoded.encode() in disk

    assert len(jwks) == 12
    assert all(is_found(jwk["x"]) for jwk in jwks if "x" in jwk), "the search must be able to find a key"
    assert not any(is_found(jwk[name]) for jwk in jwks for name in ("d", "k", "p", "q", "priv") if name in jwk)


def test_resealing_thousands_of_the_largest_keys_takes_little_memory(sealed: Database) -> None:
    sealed.call("alter_app", "shop", algorithms="{ML-DSA-87}")
    sealed.run("SELECT jwt.add_tenant('shop', n::text) FROM generate_series(1, 1500) n")
    admin = sealed.another()
    start = admin.private_memory()
    # The lock holds the statement open, with whatever memory the call has left behind.
    sealed.run("SELECT pg_advisory_lock(1)")
    with ThreadPoolExecutor(1) as pool:
        resealing = pool.submit(admin.one, "SELECT jwt.reseal(), pg_advisory_lock(1)")
        sealed.wait_until_blocked(admin)
        used = admin.private_memory() - start
        sealed.run("SELECT pg_advisory_unlock(1)")
    assert (resealing.result()[0] > 3000, used < 4 * 1024 * 1024) == (True, True), used


@pytest.mark.parametrize(
    "change",
    [
        "kid = 'moved'",
        "algorithm = 'HS512'",
        "tenant = 'acme'",
        "app_id = (SELECT max(id) FROM jwt._app WHERE name = 'blog')",
    ],
)
def test_a_sealed_key_opens_in_its_own_row_only(sealed: Database, change: str) -> None:
    sealed.create_app("blog")
    kid = sealed.call("add_static_key", "shop", "HS256")
    assert sealed.call("export_key", "shop", kid)
    sealed.run(f"UPDATE jwt._key SET {change} WHERE state = 'static'")
    error = sealed.sql_fails("55000", "SELECT jwt.export_key(app, kid) FROM jwt.keys WHERE state = 'static'")
    assert "unseals" in (error.message_primary or "")


@pytest.mark.parametrize("fault", ["missing", "wrong", "empty", "garbage", "unset"])
def test_without_the_master_key_nothing_signs_or_changes_and_verifying_goes_on(
    server: Cluster, sealed: Database, fault: str
) -> None:
    token, mac, published = sealed.sign(), sealed.sign(algorithm="HS256"), sealed.published()
    before = sealed.rows("SELECT * FROM jwt._key")
    contents = {"wrong": SECOND, "empty": "\n", "garbage": f"{FIRST}\nnot-base64-but-secret"}
    path = server.write_private("other", contents[fault]) if fault in contents else server.home / "absent"
    configure(sealed, "" if fault == "unset" else path)

    for db in (sealed, sealed.another()):
        for call in (
            ("sign", "shop"),
            ("try_verify", "shop", mac),
            ("rotate", "shop", True),
            ("revoke_key", "shop", db.column("SELECT kid FROM jwt.keys WHERE state = 'current'")[0]),
            ("add_static_key", "shop"),
            ("add_tenant", "shop", "acme"),
            ("import_secret", "shop", b"x" * 32),
            ("create_app", "blog"),
            ("reseal",),
        ):
            error = db.fails("55000", *call)
            assert SETTING in (error.message_primary or ""), call
            assert "but-secret" not in f"{error.message_primary}{error.message_detail}"
        assert (db.reason(token), db.published()) == (None, published)
    assert "critical" in sealed.problems()
    assert sealed.rows("SELECT * FROM jwt._key") == before
    configure(sealed, server.home / "master")
    assert sealed.reason(mac) is None


def test_the_file_must_be_as_private_as_a_tls_key(server: Cluster, sealed: Database) -> None:
    path, own, group = server.home / "master", SERVER_USER.pw_uid, SERVER_USER.pw_gid
    cases = [(own, 0o640, False), (own, 0o604, False), (own, 0o400, True)]
    if os.geteuid() == 0:
        cases += [(0, 0o640, True), (0, 0o660, False), (0, 0o644, False), (1, 0o640, False)]
    for owner, mode, accepted in cases:
        os.chown(path, owner, group)
        path.chmod(mode)
        if accepted:
            assert sealed.another().sign()
        else:
            assert SETTING in (sealed.another().fails("55000", "sign", "shop").message_primary or "")


def test_a_session_can_neither_change_the_setting_nor_hide_it(server: Cluster) -> None:
    with server.new_database() as db:
        db.sql_fails("55P02", f"SET {SETTING} = ''")
        db.another(options=f"-c {SETTING}=").fails("55000", "create_app", "shop")
        early = db.another()
        early.run(f"SET {SETTING} = ''")
        early.create_app()
        assert db.one("SELECT bool_and(sealed) FROM jwt.keys")


def test_a_setting_that_was_removed_before_the_library_loaded_is_simply_gone(
    new_cluster: Callable[[], Cluster],
) -> None:
    cluster, size = new_cluster().init().start(), "pg_jwt_keys.signature_cache_size"
    with cluster.new_database() as admin:
        for commands, expected in (((f"SET {SETTING} = '/gone'", f"SET {size} = 0"), "/gone"), (("RESET ALL",), "")):
            for command in commands:
                admin.run(f"ALTER SYSTEM {command}")
            admin.run("SELECT pg_reload_conf()")
            wait_for(lambda: admin.one(f"SHOW {SETTING}") == expected)  # noqa: B023
        fresh = admin.another()
        fresh.create_app()
        assert fresh.reason(fresh.sign()) is None
        assert entries(fresh) == 1


def test_reseal_changes_the_master_key_with_no_downtime(server: Cluster, sealed: Database) -> None:
    token = sealed.sign(algorithm="HS256")
    server.write_private("master", f"\ufeff{SECOND}\r\n\r\n {FIRST}\r\n")
    assert "older master key" in sealed.problems()
    sealed.run("BEGIN")
    assert sealed.call("reseal") == 4
    assert sealed.another(options="-c lock_timeout=1s").sign()
    sealed.run("COMMIT")
    server.write_private("master", SECOND)
    fresh = sealed.another()
    assert (fresh.reason(token), fresh.reason(fresh.sign())) == (None, None)
    assert "seal" not in sealed.problems()


def test_reseal_is_all_or_nothing(server: Cluster, sealed: Database) -> None:
    sealed.create_app("zoo")
    sealed.run("UPDATE jwt._key SET secret = secret || '\\x00' WHERE kid = %s", sealed.kid("next", "zoo"))
    before = sealed.rows("SELECT * FROM jwt._key")
    server.write_private("master", f"{SECOND}\n{FIRST}")
    assert '"zoo"' in (sealed.fails("55000", "reseal").message_detail or "")
    assert sealed.rows("SELECT * FROM jwt._key") == before
    sealed.fails("55000", "rotate", "zoo", True)


def test_reseal_seals_keys_from_before_the_setting(server: Cluster) -> None:
    with server.new_database() as db:
        configure(db, "")
        db.create_app()
        configure(db, server.home / "master")
        assert db.reason(db.sign()) is None
        assert "stored unsealed" in db.problems()
        db.call("reseal")
        assert db.column("SELECT sealed FROM jwt.keys") == [True, True]
        assert db.reason(db.another().sign()) is None


def test_after_the_master_key_is_lost_an_app_starts_again_and_keeps_its_public_keys(
    server: Cluster, sealed: Database
) -> None:
    token = sealed.sign()
    server.write_private("master", SECOND)
    sealed.call("alter_app", "shop", algorithms="{}")
    sealed.run("SELECT jwt.revoke_key(app, kid, 'master key lost') FROM jwt.keys WHERE sealed")
    sealed.call("alter_app", "shop", algorithms="{ES256}")
    assert (sealed.reason(token), sealed.reason(sealed.sign())) == (None, None)

"""jwt.reset_app, after a copy, an old restore or a theft."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest

from tests.support.cluster import Cluster, new_master_key
from tests.support.database import Database
from tests.support.scene import ROLES, Scene
from tests.support.tokens import SECRET, header_of, jwk_of, new_key, soon

LIVE_KEYS = """SELECT coalesce(tenant, ''), algorithm, state FROM jwt.keys WHERE app = 'shop' AND state <> 'revoked'
    ORDER BY 1, 2, 3"""
KEPT = ("settings", "grants", "tenants")


def views(db: Database) -> list[list[object]]:
    return [db.rows(f"SELECT * FROM jwt.{view} v ORDER BY v::text") for view in KEPT]


def sealed_with_its_own_key(cluster: Cluster) -> Cluster:
    return cluster.start({"pg_jwt_keys.master_key_file": cluster.write_private("master", new_master_key())})


@pytest.mark.parametrize("has_master_key", [True, False])
def test_a_copy_that_lacks_the_master_key_is_cut_off_from_the_original(
    new_cluster: Callable[[], Cluster], has_master_key: bool
) -> None:
    source, target = sealed_with_its_own_key(new_cluster().init()), new_cluster().init()
    sealed_with_its_own_key(target) if has_master_key else target.start()
    with source.new_database() as production, target.new_database(extension=False) as staging:
        for db in (production, staging):
            db.run(ROLES)
        production.create_app("blog")
        scene = Scene(production)
        production.call("add_static_key", "shop", "HS512")
        target.psql(staging.name, source.run("pg_dump", production.name))

        staging.run("SELECT jwt.reset_app(app) FROM jwt.apps")
        assert len(staging.notices) == (0 if has_master_key else 2)
        assert views(staging) == views(production)
        assert staging.rows(LIVE_KEYS) == [row for row in production.rows(LIVE_KEYS) if row[2] != "retired"]
        assert staging.column("SELECT DISTINCT sealed FROM jwt.keys WHERE state <> 'revoked'") == [has_master_key]
        assert "critical" not in staging.problems()
        assert {staging.reason(token) for token in scene.reasons} == {"key_revoked"}

        for login in (scene.current, scene.parent, scene.ended, scene.phone):
            assert staging.try_refresh(login.refresh) == "unknown_session"
        own = staging.refresh(staging.login({"orgId": "acme"}))
        for token in (own.access, staging.sign(static_key=True), staging.sign(algorithm="HS256")):
            assert (staging.reason(token), production.reason(token)) == (None, "unknown_key")
        assert production.try_refresh(own.refresh) == "unknown_session"
        assert production.reason(production.refresh(scene.current).access) is None
        assert len(staging.table("rotate", "shop", True)) == 12


def test_other_issuers_public_keys_and_revocations_stay_and_every_secret_goes(db: Database) -> None:
    db.create_app(issuer="me")
    db.call("add_tenant", "shop", "acme")
    provider = new_key()
    db.table("trust_jwks", "shop", {"keys": [jwk_of(provider, kid="provider")]})
    db.call("import_secret", "shop", SECRET, "trusted", "legacy")
    tenants_key = db.one("SELECT public_pem FROM jwt.keys WHERE tenant = 'acme' AND state = 'current'")
    db.call("import_key", "shop", tenants_key, "trusted", "copy")
    claims = {"iss": "me", "exp": soon()}
    good, by_id, by_subject = (
        jwt.encode(claims | more, provider, "ES256", {"kid": "provider"}) for more in ({}, {"jti": "j"}, {"sub": "s"})
    )
    db.call("revoke_token", "shop", by_id)
    db.call("revoke_subject", "shop", "s")

    db.call("reset_app", "shop")
    legacy = jwt.encode(claims, SECRET, "HS256", {"kid": "legacy"})
    assert [db.reason(token) for token in (good, by_id, by_subject, legacy)] == [None, *["revoked"] * 2, "key_revoked"]
    assert db.column("SELECT kid FROM jwt.keys WHERE state = 'trusted'") == ["provider"]
    assert db.one("SELECT count(*) FROM jwt._key WHERE secret IS NOT NULL") == 4


def test_each_algorithm_gets_one_static_key_and_the_same_one_signs_by_default(shop: Database) -> None:
    for algorithm in ("HS256", "EdDSA", "ES384", "HS256"):
        shop.call("add_static_key", "shop", algorithm)
    shop.call("revoke_key", "shop", shop.one("SELECT kid FROM jwt.keys WHERE algorithm = 'ES384'"))
    shop.call("reset_app", "shop")
    assert shop.column("SELECT algorithm FROM jwt.keys WHERE state = 'static' ORDER BY 1") == ["EdDSA", "HS256"]
    assert header_of(shop.sign(static_key=True))["alg"] == "HS256"


def test_settings_are_applied_with_the_reset_or_neither_is(shop: Database) -> None:
    login, admin = shop.login(), shop.new_role("admin")
    shop.new_role("rotate", "revoke", "sign").fails("42501", "reset_app", "shop")
    for settings in ({"isuer": "x"}, {"rsa_bits": 1, "algorithms": ["RS256"]}, {"claims_function": "no.such"}, "[]"):
        admin.fails("22023", "reset_app", "shop", settings)
    with admin.connection.transaction(force_rollback=True):
        admin.call("reset_app", "shop")
        assert admin.reason(login.access) == "key_revoked"
    assert admin.reason(admin.refresh(login).access) is None

    admin.call("reset_app", "shop", {"issuer": "staging", "algorithms": ["EdDSA"], "session_lifetime": "1 day"})
    assert shop.rows(LIVE_KEYS) == [("", "EdDSA", "current"), ("", "EdDSA", "next")]
    assert (admin.call("verify", "shop", admin.refresh(admin.login()).access)["iss"], admin.notices) == ("staging", [])


def test_nothing_of_a_session_is_left_and_no_event_id_comes_twice(cluster: Cluster, db: Database) -> None:
    db.create_app(refresh_reuse_window="0")
    db.call("add_tenant", "shop", "acme")
    db.call("logout", "shop", db.login().refresh)
    db.table("rotate", "shop")
    stolen, _ = db.login(), db.login({"orgId": "acme"})
    db.call("drop_tenant", "shop", "acme")
    db.refresh(stolen)
    assert db.try_refresh(stolen.refresh) == "reused"
    last_event, secret = db.one("SELECT max(id) FROM jwt.events"), db.one("SELECT hmac_key FROM jwt._session_secret")

    db.call("reset_app", "shop")
    for rows in (
        "_session",
        "_ended_session",
        "_session_change",
        "_event WHERE app_id < 0",
        "_revoked_token WHERE expires_at = 'infinity'",
    ):
        assert db.one(f"SELECT count(*) FROM jwt.{rows}") == 0
    assert db.one("SELECT hmac_key FROM jwt._session_secret") != secret
    assert db.one("SELECT min(id) FROM jwt.events WHERE action = 'reset_app'") == last_event + 1
    assert 'called reset_app in app "shop"' in cluster.logged()


@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ"])
def test_a_reset_waits_for_an_open_login_and_a_refresh_that_waits_for_it_finds_nothing(
    shop: Database, level: str
) -> None:
    earlier, admin, web = shop.login(), shop.another(), shop.another()
    with ThreadPoolExecutor(2) as pool:
        admin.run(f"BEGIN ISOLATION LEVEL {level}")
        with shop.connection.transaction():
            open_login = shop.login()
            resetting = pool.submit(admin.call, "reset_app", "shop")
            shop.wait_until_blocked(admin)
        resetting.result()
        refreshing = pool.submit(web.try_refresh, earlier.refresh)
        shop.wait_until_blocked(web)
        admin.run("COMMIT")
        assert refreshing.result() == web.try_refresh(open_login.refresh) == "unknown_session"
    assert web.reason(open_login.access) == "key_revoked"
    assert web.reason(web.login().access) is None

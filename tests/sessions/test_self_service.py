"""A user's own sessions and API keys, with no privilege."""

import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jwt
import pytest

from tests.support.cluster import Cluster
from tests.support.database import ApiKey, Database
from tests.support.tokens import claims_of

CALLS: list[tuple[str, tuple[object, ...]]] = [
    ("my_sessions", ()),
    ("end_my_session", (uuid.uuid4(),)),
    ("my_api_keys", ()),
    ("create_my_api_key", ("x", "{}")),
    ("revoke_my_api_key", (uuid.uuid4(),)),
]


@pytest.fixture
def web(shop: Database) -> Database:
    shop.call("configure", "shop", {"self_service": True})
    role = shop.new_role()
    shop.run(f"GRANT USAGE ON SCHEMA shop TO {role.user}")
    return role


@contextmanager
def acting_with(db: Database, token: str, level: str = "READ COMMITTED") -> Iterator[None]:
    with db.connection.transaction():
        db.run(f"SET TRANSACTION ISOLATION LEVEL {level}")
        db.call("authenticate", "shop", token)
        yield


def assert_all_refused(db: Database, token: str | None) -> None:
    for function, arguments in CALLS:
        with db.connection.transaction(force_rollback=True):
            assert db.call("try_authenticate", "shop", token)[0] == (token is not None)
            db.fails("42501", function, "shop", *arguments)


def test_a_user_sees_and_ends_only_their_own_live_sessions(shop: Database, web: Database) -> None:
    phone, laptop, ended = (shop.login(device={"name": name}) for name in ("phone", "laptop", "old"))
    bobs = shop.login({"sub": "bob"})
    shop.call("logout", "shop", ended.refresh)
    with acting_with(web, laptop.access):
        listed = web.rows("SELECT id, device ->> 'name', is_current FROM shop.jwt_my_sessions()")
        assert listed == [(phone.id, "phone", False), (laptop.id, "laptop", True)]
        ids = (bobs.id, ended.id, uuid.uuid4(), phone.id, phone.id)
        assert [web.one("SELECT shop.jwt_end_my_session(%s)", each) for each in ids] == [False] * 3 + [True, False]
    assert [web.reason(login.access) for login in (phone, laptop, bobs)] == ["revoked", None, None]
    assert shop.one("SELECT cause, ended_by FROM jwt.ended_sessions WHERE id = %s", phone.id) == (
        "end_session",
        web.user,
    )


@pytest.mark.parametrize("level", ["READ COMMITTED", "SERIALIZABLE"])
@pytest.mark.parametrize("current", [0, 2])
def test_logging_out_everywhere_works_in_any_order(shop: Database, web: Database, current: int, level: str) -> None:
    logins = [shop.login() for _ in range(3)]
    with acting_with(web, logins[current].access, level):
        assert web.column("SELECT jwt.end_my_session('shop', id) FROM jwt.my_sessions('shop')") == [True] * 3
        with web.connection.transaction(force_rollback=True):
            web.fails("42501", "create_my_api_key", "shop", "x", "{}")
    assert [web.reason(login.access) for login in logins] == ["revoked"] * 3


def test_only_a_live_sessions_own_token_is_served(shop: Database, web: Database) -> None:
    secret = b"a shared secret of at least 32 bytes"
    shop.call("import_secret", "shop", secret, "trusted", matches_no_kid=True)
    shop.call("configure", "shop", {"exchange_audiences": ["api"], "audience_aliases": ["api"]})
    login = shop.login()
    copied = claims_of(login.access)
    for token in (
        shop.sign(copied),
        None,
        shop.api_key().text,
        shop.call("exchange", "shop", login.access, "api")[0],
        shop.login({"act": {"sub": "support"}}).access,
        jwt.encode(copied, secret),
        shop.sign({"sub": "ann", "sid": copied["sid"]}),
    ):
        assert_all_refused(web, token)
    shop.call("configure", "shop", {"self_service": None})
    assert_all_refused(web, login.access)
    shop.call("configure", "shop", {"self_service": True})
    shop.run("UPDATE jwt._session SET expires_at = now()")
    web.run("SELECT set_config('pg_jwt_keys.kept_identity', %s, false)", copied["jti"])
    assert_all_refused(web, login.access)
    shop.fails("22023", "configure", "shop", {"self_service": "true"})


def test_a_login_after_the_clock_went_back_is_served(new_cluster: Callable[[], Cluster]) -> None:
    cluster = new_cluster().init().with_movable_clock().start()
    with cluster.new_database() as db:
        db.create_app()
        db.call("configure", "shop", {"self_service": True})
        db.call("revoke_subject", "shop", "ann")
        cluster.set_clock("-30m")
        with acting_with(db, db.login().access):
            assert len(db.table("my_sessions", "shop")) == 1


def test_a_users_key_stores_their_subject_and_tenant_and_some_of_their_scopes(shop: Database, web: Database) -> None:
    login, bobs = shop.login({"orgId": 7, "role": "admin", "scope": "read write"}), shop.api_key({"sub": "bob"})
    with acting_with(web, login.access):
        key = ApiKey(*web.one("SELECT * FROM shop.jwt_create_my_api_key('deploys', '{read,read}', '1 day')"))
        listed = web.rows("SELECT id, name, hint, scope, expires_at, last_used_at FROM shop.jwt_my_api_keys()")
        assert listed == [(key.id, "deploys", f"pgak1_...{key.text[-4:]}", "read", key.expires_at, None)]
        for scopes in (["admin"], ["read write"]):
            with web.connection.transaction(force_rollback=True):
                web.fails("42501", "create_my_api_key", "shop", "x", scopes)
    stored = shop.one("SELECT claims FROM jwt.api_keys WHERE id = %s", key.id)
    assert (stored, web.key_reason(key.text)) == ({"sub": "ann", "orgId": 7, "scope": "read"}, None)
    with acting_with(web, login.access):
        outcomes = [web.one("SELECT shop.jwt_revoke_my_api_key(%s)", each.id) for each in (bobs, key, key)]
        assert (outcomes, web.table("my_api_keys", "shop")) == ([False, True, False], [])
    assert (web.key_reason(key.text), web.key_reason(bobs.text)) == ("revoked", None)
    web.run("BEGIN")
    web.call("authenticate", "shop", shop.login({"cnf": {"jkt": "x"}}).access)
    web.fails("42501", "create_my_api_key", "shop", "x", "{}")


@pytest.mark.parametrize("first", ["the key", "a replacement", "the revocation"])
@pytest.mark.parametrize("call", [("revoke_subject", "ann"), ("drop_tenant", "acme")])
def test_no_key_slips_past_a_revocation(shop: Database, web: Database, call: tuple[str, str], first: str) -> None:
    shop.call("add_tenant", "shop", "acme")
    login, admin = shop.login({"orgId": "acme"}), shop.another()
    old = shop.api_key({"orgId": "acme"})
    web.run("BEGIN")
    web.call("authenticate", "shop", login.access)
    with ThreadPoolExecutor(1) as pool:
        if first != "the revocation":
            steps: list[tuple[Any, ...]] = [
                ("create_my_api_key", "shop", "x", "{}"),
                ("revoke_my_api_key", "shop", old.id),
            ]
            before, after = steps if first == "the key" else reversed(steps)
            web.call(*before)
            revoking = pool.submit(admin.call, call[0], "shop", call[1])
            shop.wait_until_blocked(admin)
            web.call(*after)
            web.run("COMMIT")
            revoking.result()
        else:
            with admin.connection.transaction():
                admin.call(call[0], "shop", call[1])
                creating = pool.submit(web.fails, "42501", "create_my_api_key", "shop", "x", "{}")
                shop.wait_until_blocked(web)
            creating.result()
    assert shop.column("SELECT revoked_at IS NOT NULL FROM jwt.api_keys") == [True] * (1 + (first != "the revocation"))

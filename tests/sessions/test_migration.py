"""What the functions in docs/migrating.md must take and refuse, called by the role that serves requests."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pytest

from tests.support.cluster import ROOT, Cluster
from tests.support.database import Database, Login
from tests.support.docs import add_migrator, run_examples
from tests.support.old_systems import old_systems
from tests.support.tokens import claims_of, header_of

AS_WEB = "-c role=web"


@pytest.fixture
def migrated(new_cluster: Callable[[], Cluster]) -> Cluster:
    cluster = new_cluster().init().start()
    run_examples(ROOT / "docs/migrating.md", cluster, old_systems(cluster), add_migrator(cluster))
    return cluster


def redeem(web: Database, token: str | None) -> Any:
    return web.one("SELECT api.redeem(%s)", token)


def test_tabs_that_redeem_at_once_share_one_session_and_a_later_use_ends_it(migrated: Cluster) -> None:
    db, web = migrated.connect(), migrated.connect(options=AS_WEB)
    first, *others = web.race(8, lambda tab: redeem(tab, "refresh-2"))
    assert (others, claims_of(first["access_token"])["sub"]) == ([first] * 7, "u2")
    assert db.one("SELECT count(*) FROM jwt.sessions WHERE subject = 'u2'") == 1
    dump = migrated.run("pg_dump", "postgres")
    assert not any(
        secret in dump for secret in ("refresh-2", first["refresh_token"], first["refresh_token"].encode().hex())
    )
    latest = web.try_refresh(first["refresh_token"])
    assert isinstance(latest, Login)

    db.run("UPDATE migration.old_sessions SET redeemed_at = redeemed_at - interval '31 seconds'")
    assert [redeem(web, "refresh-2") for _ in range(2)] == [None] * 2
    assert (web.reason(latest.access), web.try_refresh(latest.refresh)) == ("revoked", "revoked")


def test_nothing_but_a_live_old_refresh_token_starts_a_session(migrated: Cluster) -> None:
    db, web = migrated.connect(), migrated.connect(options=AS_WEB)
    new = db.login({"sub": "u3"})
    api_token = db.sign({"sub": "u3", "scope": "read"}, static_key=True)
    old_api_token = db.sign({"sub": "u3"}, "legacy", static_key=True)
    stored = db.one("SELECT token_hash, ticket FROM migration.old_sessions WHERE redeemed_at IS NULL LIMIT 1")
    db.call("revoke_subject", "shop", "u4")
    before = db.one("SELECT count(*) FROM jwt.sessions")
    for token in (
        new.access,
        new.refresh,
        api_token,
        old_api_token,
        *stored,
        "refresh-4",
        "refresh-8",
        "refresh-9",
        "",
        None,
    ):
        assert redeem(web, token) is None
    assert db.one("SELECT count(*) FROM jwt.sessions") == before
    web.sql_fails("42501", "SELECT * FROM migration.old_sessions")
    assert web.sql_fails("28000", "SELECT api.authenticate(%s)", stored[1]).constraint_name == "wrong_audience"


def test_a_revocation_that_races_a_redemption_leaves_no_session(migrated: Cluster) -> None:
    db, web = migrated.connect(), migrated.connect(options=AS_WEB)
    db.run("BEGIN; SELECT FROM users WHERE id = 'u5' FOR UPDATE")
    db.call("revoke_subject", "shop", "u5")
    with ThreadPoolExecutor(1) as pool:
        attempt = pool.submit(redeem, web, "refresh-5")
        db.another().wait_until_blocked(web)
        db.run("COMMIT")
        assert attempt.result() is None
    assert db.one("SELECT count(*) FROM jwt.sessions WHERE subject = 'u5'") == 0


def test_each_app_takes_only_its_own_tokens(migrated: Cluster) -> None:
    db, web = migrated.connect(), migrated.connect(options=AS_WEB)
    new, old = db.login({"sub": "new"}), db.sign({"sub": "old"}, "legacy", static_key=True)
    for token, subjects in ((new.access, ("new", None)), (old, (None, "old"))):
        with web.connection.transaction():
            web.run("SELECT api.authenticate(%s)", token)
            assert web.one("SELECT shop.jwt_claim('sub'), legacy.jwt_claim('sub')") == subjects
    web.call("logout", "shop", new.refresh)
    assert web.sql_fails("28000", "SELECT api.authenticate(%s)", new.access).constraint_name == "revoked"


def test_revoking_the_key_of_the_tickets_leaves_later_api_tokens_valid(migrated: Cluster) -> None:
    db = migrated.connect()
    api_token = db.sign({"sub": "u3"}, static_key=True)
    db.call("revoke_key", "shop", header_of(db.one("SELECT ticket FROM migration.old_sessions LIMIT 1"))["kid"])
    assert (db.reason(api_token), redeem(db, "refresh-3")) == (None, None)

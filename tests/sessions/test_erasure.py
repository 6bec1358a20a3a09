"""jwt.erase_subject."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.cluster import Cluster
from tests.support.database import Database


def everything(db: Database) -> str:
    """The rows of all the extension's tables and views."""
    names = db.column(
        "SELECT oid::regclass FROM pg_class WHERE relnamespace = 'jwt'::regnamespace AND relkind IN ('r', 'v')"
    )
    return "".join(str(db.column(f"SELECT t::text FROM {name} t")) for name in names)


def steal(db: Database, subject: str) -> None:
    login = db.login({"sub": subject}, device={"owner": subject})
    db.refresh(login)
    assert db.try_refresh(login.refresh) == "reused"


@pytest.mark.parametrize("subject", ["zoe", "zoe of " * 100], ids=["short", "long"])
def test_nothing_of_the_subject_remains_and_its_tokens_stay_refused(cluster: Cluster, subject: str) -> None:
    with cluster.new_database(version="0.3.0") as db:
        db.create_app(refresh_reuse_window="0")
        steal(db, subject)
        db.run("ALTER EXTENSION pg_jwt_keys UPDATE")
        db.table("rotate", "shop")
        for name in (subject, "bob"):
            steal(db, name)
        db.call("add_tenant", "shop", "acme")
        live, run_out, dropped = (db.login({"sub": subject} | more) for more in ({}, {}, {"orgId": "acme"}))
        db.run("UPDATE jwt._session SET expires_at = now() WHERE id = %s", run_out.id)
        db.call("drop_tenant", "shop", "acme")
        admin = db.new_role("admin")
        signed, last_event = db.sign({"sub": subject}), db.one("SELECT max(id) FROM jwt.events")
        assert "zoe" in everything(db)

        assert admin.call("erase_subject", "shop", subject) == 5
        assert "zoe" not in everything(db)
        assert db.column("SELECT subject FROM jwt.ended_sessions") == ["bob"]
        assert db.one("SELECT count(*) FROM jwt.events WHERE detail LIKE '% of bob'") == 1
        assert db.one("SELECT id FROM jwt.events WHERE action = 'erase_subject'") == last_event + 1
        assert [db.reason(token) for token in (live.access, run_out.access, signed)] == ["revoked"] * 3
        assert {db.try_refresh(login.refresh) for login in (live, run_out, dropped)} == {"unknown_session"}
        db.table("rotate", "shop")
        assert "zoe" not in everything(db)


def test_it_waits_for_a_rotation_that_is_recording_the_subjects_session(shop: Database) -> None:
    shop.call("logout", "shop", shop.login({"sub": "zoe"}).refresh)
    admin = shop.another()
    with ThreadPoolExecutor(1) as pool:
        with shop.connection.transaction():
            shop.table("rotate", "shop")
            erasing = pool.submit(admin.call, "erase_subject", "shop", "zoe")
            shop.wait_until_blocked(admin)
        assert erasing.result() == 1
    assert "zoe" not in everything(shop)

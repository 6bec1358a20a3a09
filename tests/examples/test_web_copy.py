"""A development copy of the web example's database, made as the manual says."""

import re
from collections.abc import Callable, Iterator

import pytest

from tests.support.cluster import ROOT, Cluster
from tests.support.database import Database

PASSWORD = "correct horse"


@pytest.fixture
def server(new_cluster: Callable[[], Cluster]) -> Cluster:
    return new_cluster().init().start()


@pytest.fixture
def production(server: Cluster) -> Iterator[Database]:
    """Ann has a note in her organisation, and Bob has an organisation of his own."""
    with server.new_database(extension=False) as db:
        server.psql(db.name, "\\set origin https://app.example\n" + (ROOT / "examples/web/schema.sql").read_text())
        for name in ("ann", "bob"):
            db.run("SELECT api.sign_up(%s, %s)", f"{name}@mail.example", PASSWORD)
        db.run("INSERT INTO api.notes (org_id, body) VALUES (%s, 'private')", anns_organisation(db))
        db.call("add_tenant", "auth", "acme")
        yield db


def anns_organisation(db: Database) -> str:
    return str(db.one("SELECT org_id FROM api.members JOIN api.users ON id = user_id WHERE email LIKE 'ann%'"))


def notes_after_switching(db: Database, name: str) -> list[str]:
    """What a user reads once they have asked for Ann's organisation."""
    web = db.another(user="web")
    access, refresh, _ = web.one("SELECT * FROM api.login(%s, %s, 'browser', '')", f"{name}@mail.example", PASSWORD)
    with web.connection.transaction():
        web.call("authenticate", "auth", access)
        web.run("SELECT api.switch_to(%s)", anns_organisation(db))
    with web.connection.transaction():
        web.run("SELECT auth.jwt_authenticate(access_token) FROM auth.jwt_refresh(%s)", refresh)
        return web.column("SELECT body FROM api.notes")


def test_the_manuals_copy_keeps_every_setting_and_has_no_secret_session_or_event(
    server: Cluster, production: Database
) -> None:
    assert notes_after_switching(production, "ann") == ["private"]
    production.run("SELECT jwt.revoke_subject('auth', id::text) FROM api.users WHERE email LIKE 'bob%'")
    (option,) = re.findall(r"(--exclude-table-data=)'(.*?)'", (ROOT / "docs/bad-days.md").read_text())
    with server.new_database(extension=False) as copy:
        server.psql(copy.name, server.run("pg_dump", "".join(option), production.name))
        tables = copy.column("SELECT tablename FROM pg_tables WHERE schemaname = 'jwt'")
        filled = {table for table in tables if copy.one(f"SELECT count(*) FROM jwt.{table}")}
        assert filled == {"_app", "_client", "_grant", "_tenant"}
        copy.run("SELECT jwt.reset_app(app) FROM jwt.apps")
        for view in ("settings", "grants", "tenants"):
            sql = f"SELECT * FROM jwt.{view} v ORDER BY v::text"
            assert copy.rows(sql) == production.rows(sql)
        assert (notes_after_switching(copy, "ann"), notes_after_switching(copy, "bob")) == (["private"], [])
        assert copy.published("auth", "acme")
        assert not copy.published("auth") & production.published("auth")


def test_with_no_claims_function_nobody_reads_an_organisations_notes_by_asking(production: Database) -> None:
    production.call("configure", "auth", {"claims_function": None})
    assert notes_after_switching(production, "bob") == []

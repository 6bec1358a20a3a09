"""What the functions in docs/recipes.md must refuse, each called by the role that will really call it."""

from collections.abc import Iterator
from typing import Any

import pytest

from tests.support.cluster import ROOT, Cluster
from tests.support.database import Database, failure
from tests.support.docs import add_migrator, run_examples

HOOK = "https://partner.example/hook"


@pytest.fixture(scope="module")
def db() -> Iterator[Database]:
    """The database as the page leaves it."""
    with Cluster() as cluster, cluster.init().start().connect() as admin:
        run_examples(ROOT / "docs/recipes.md", cluster, user=add_migrator(cluster))
        yield admin


def as_role(db: Database, role: str) -> Database:
    return db.another(options=f"-c role={role}")


def request(db: Database, token: str, call: str, *parameters: Any) -> Any:
    with as_role(db, "web") as web, web.connection.transaction():
        web.call("authenticate", "shop", token)
        return web.one(f"SELECT * FROM api.{call}", *parameters)


def test_only_a_users_own_session_makes_or_deletes_api_tokens_and_only_with_known_scopes(db: Database) -> None:
    cy, di, acting = (db.login(claims).access for claims in ({"sub": "cy"}, {"sub": "di"}, {"sub": "cy", "act": {}}))
    token_id, token = request(db, cy, "new_token('{orders:read}')")
    for caller, scopes in [
        (token, "{orders:read}"),
        (acting, "{orders:read}"),
        (cy, "{orders:write}"),
        (cy, '{"orders:read orders:write"}'),
        (cy, None),
    ]:
        failure("42501", lambda caller=caller, scopes=scopes: request(db, caller, "new_token(%s)", scopes))
    as_role(db, "web").sql_fails("42501", "SELECT api.new_token('{orders:read}')")
    for stranger in (di, token, acting):
        request(db, stranger, "delete_token(%s)", token_id)
    for weak in (token, acting):
        request(db, weak, "log_out_everywhere()")
    assert [db.reason(each) for each in (token, cy)] == [None, None]
    request(db, cy, "log_out_everywhere()")
    assert [db.reason(each) for each in (token, cy, di)] == ["revoked", "revoked", None]


def test_a_link_logs_in_once_and_nothing_else_is_a_link(db: Database) -> None:
    web, jobs = as_role(db, "web"), as_role(db, "jobs")
    link = jobs.one("SELECT internal.magic_link('ed')")
    assert web.reason(link) == "wrong_audience"
    others = [
        db.login({"sub": "ed"}).access,
        jobs.one("SELECT internal.webhook_signature(%s, '')", HOOK),
        db.another(user="shipping").one("SELECT internal.service_token('magic-link')"),
    ]
    for other in others:
        assert web.sql_fails("28000", "SELECT api.log_in_by_link(%s)", other).constraint_name == "wrong_audience"
    web.run("SELECT api.log_in_by_link(%s)", link)
    assert web.sql_fails("28000", "SELECT api.log_in_by_link(%s)", link).constraint_name == "revoked"
    assert db.one("SELECT count(*) FROM jwt.sessions WHERE subject = 'ed'") == 2


def test_a_webhooks_signature_fits_one_body_and_receiver_and_is_no_identity(db: Database) -> None:
    jobs = as_role(db, "jobs")
    signature = jobs.one("SELECT internal.webhook_signature(%s, 'a')", HOOK)
    other_body = {"body_sha256": jobs.one("SELECT encode(sha256('b'), 'hex')")}
    assert jobs.reason(signature, audience=HOOK, require=other_body) == "claim_mismatch"
    assert [jobs.reason(signature), jobs.reason(signature, audience="https://other.example")] == ["wrong_audience"] * 2
    for audience in ("api", "magic-link", "service:billing"):
        assert jobs.one("SELECT internal.webhook_signature(%s, 'a')", audience) is None


def test_each_role_calls_only_its_own_functions_and_none_is_in_the_apps_schema(db: Database) -> None:
    link, hook, service = "magic_link('ann')", f"webhook_signature('{HOOK}', '')", "service_token('billing')"
    for role, calls in {"web": [link, hook, service], "jobs": [service], "shipping": [link, hook]}.items():
        caller = as_role(db, role)
        caller.fails("42501", "sign", "shop")
        for call in calls:
            caller.sql_fails("42501", f"SELECT internal.{call}")
    assert db.reason(db.another(user="shipping").one("SELECT internal.service_token('api')")) == "wrong_audience"
    assert (
        db.column("SELECT proname FROM pg_proc WHERE pronamespace = 'shop'::regnamespace AND proname !~ '^jwt_'") == []
    )

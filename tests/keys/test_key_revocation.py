"""Promise 3 for keys: once a revocation commits, every connection knows."""

import json
import re

import jwt
import pytest

from tests.support.cluster import ROOT
from tests.support.database import NO_GRACE, Database
from tests.support.tokens import header_of, jwk_of, new_key, soon


@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
def test_a_warm_connection_refuses_a_key_at_its_next_statement(shop: Database, level: str) -> None:
    warm, leaked, next_key = shop.another(), shop.kid("current"), shop.kid("next")
    warm.run(f"BEGIN ISOLATION LEVEL {level}")
    token = warm.sign()
    assert (warm.reason(token), leaked in warm.published()) == (None, True)
    shop.run("BEGIN")
    shop.call("revoke_key", "shop", leaked)
    assert warm.reason(token) is None
    shop.run("COMMIT")
    assert (warm.reason(token), leaked in warm.published()) == ("key_revoked", False)
    assert header_of(warm.sign())["kid"] == next_key


@pytest.mark.parametrize("state", ["current", "next", "retired", "static"])
def test_a_revoked_key_loses_its_secret_and_rotation_goes_on(db: Database, state: str) -> None:
    db.create_app(algorithms="{HS256}", **NO_GRACE)
    db.table("rotate", "shop", True)
    db.call("add_static_key", "shop")
    kid = db.kid(state)
    for _ in range(2):
        db.call("revoke_key", "shop", kid, "leaked")
    assert db.one("SELECT state, secret FROM jwt._key WHERE kid = %s", kid) == ("revoked", None)
    assert db.kid("current") != db.kid("next")
    assert len(db.table("rotate", "shop", True)) == 3
    assert db.reason(db.sign()) is None
    db.fails("42704", "revoke_key", "shop", "no such key")


def test_a_key_is_revoked_under_every_id_and_cannot_come_back(shop: Database) -> None:
    kid = shop.kid("current")
    pem = shop.call("export_key", "shop", kid, "pem")
    shop.call("import_key", "shop", pem, kid="copy")
    token = shop.sign(static_key=True)
    shop.call("revoke_key", "shop", kid)
    assert shop.reason(token) == "key_revoked"
    shop.fails("55000", "import_key", "shop", pem, kid="again")


def test_the_manuals_answer_to_a_leaked_backup_revokes_every_secret_of_every_app(db: Database) -> None:
    procedure = (ROOT / "docs/bad-days.md").read_text().split("## A backup or the server was stolen")[1]
    statement = re.findall(r"^SELECT jwt\..*", procedure, re.MULTILINE)[0]
    secret, theirs = b"a shared secret of at least 32 bytes", new_key()
    db.create_app()
    db.call("create_app", "legacy", algorithms="{}")
    db.call("import_secret", "legacy", secret, "trusted", matches_no_kid=True)
    db.call("import_key", "legacy", json.dumps(jwk_of(theirs)), "trusted", "theirs")
    ours, shared = db.sign(), jwt.encode({"exp": soon()}, secret)
    public = jwt.encode({"exp": soon()}, theirs, "ES256", {"kid": "theirs"})
    assert db.reason(shared, "legacy") is None
    db.run(statement)
    assert (db.reason(ours), db.reason(public, "legacy")) == ("key_revoked", None)
    assert db.reason(shared, "legacy") == "key_revoked"

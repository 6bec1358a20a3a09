"""ML-DSA works wherever another algorithm does. tests/other_keys/test_ml_dsa_files.py has its keys from elsewhere."""

import json

import pytest

from tests.support.database import NO_GRACE, Database
from tests.support.tokens import ML_DSA, b64, header_of, ml_dsa_token, soon, unb64

pytestmark = pytest.mark.parametrize("algorithm", ML_DSA)


def test_rotation_tenants_static_keys_and_sessions(db: Database, algorithm: str) -> None:
    db.create_app(algorithms=[algorithm], issuer="https://auth.example", **NO_GRACE)
    db.call("add_tenant", "shop", "acme")
    db.call("add_static_key", "shop")
    login = db.login()
    tokens = [login.access, db.sign({"orgId": "acme"}), db.sign(static_key=True)]
    db.table("rotate", "shop", True)
    db.run("VACUUM jwt._key")
    login = db.refresh(login)
    tokens += [login.access, db.sign({"orgId": "acme"})]

    kids = [header_of(token)["kid"] for token in tokens]
    assert (len(set(kids)), {header_of(token)["alg"] for token in tokens}) == (5, {algorithm})
    assert [kid in db.published() for kid in kids] == [True, False, True, True, False]
    assert db.published(tenant="acme") > {kids[1], kids[4]}
    assert db.call("discovery", "shop")["id_token_signing_alg_values_supported"] == [algorithm]
    user = db.new_role()
    assert [user.reason(token) for token in tokens] == [None] * 5

    db.call("logout", "shop", login.refresh)
    db.call("revoke_key", "shop", kids[1])
    assert [user.reason(token) for token in tokens] == ["revoked", "key_revoked", None, "revoked", None]
    assert set(db.problems().splitlines()) == {
        "warning: no rotation job is scheduled",
        "warning: private keys are stored unsealed",
    }


def test_a_policy_reads_the_claims_at_every_isolation_level_while_keys_rotate(db: Database, algorithm: str) -> None:
    """The longer public keys are stored apart from their rows, which each rotation replaces."""
    db.create_app(algorithms=[algorithm], **NO_GRACE)
    db.run("CREATE TABLE notes AS SELECT 'ann' AS owner UNION SELECT 'bob'")
    with db.another().busy("SELECT jwt.rotate('shop', true)"), db.another().busy("VACUUM jwt._key"):
        for level in ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"] * 5:
            db.run(f"BEGIN ISOLATION LEVEL {level}; SELECT")
            db.call("authenticate", "shop", db.sign({"sub": "ann"}))
            assert db.column("SELECT owner FROM notes WHERE owner = shop.jwt_claim('sub')") == ["ann"]
            db.run("ROLLBACK")


def test_a_signature_of_another_length_context_or_algorithm_is_refused(db: Database, algorithm: str) -> None:
    db.create_app(algorithms=[algorithm])
    kid, claims = db.kid("current"), {"exp": soon()}
    key = ML_DSA[algorithm].from_seed_bytes(unb64(json.loads(db.call("export_key", "shop", kid))["priv"]))
    token = ml_dsa_token(key, claims, kid=kid)
    assert db.reason(token) is None
    assert db.reason(ml_dsa_token(key, claims, b"context", kid=kid)) == "bad_signature"
    for other in ML_DSA.keys() - {algorithm} | {"HS256"}:
        assert db.reason(ml_dsa_token(key, claims, kid=kid, alg=other)) == "algorithm_mismatch"

    signed, encoded = token.rsplit(".", 1)
    signature = unb64(encoded)
    for wrong in (b"", signature[:-1], signature + b"\0"):
        error = db.fails("28000", "verify", "shop", f"{signed}.{b64(wrong)}")
        assert error.message_primary == "token rejected: bad_signature"
        assert error.message_detail == (
            f"The signature has {len(wrong)} bytes, but {algorithm} requires {len(signature)}."
        )


def test_a_request_decodes_and_looks_up_a_long_token_once_like_a_short_one(db: Database, algorithm: str) -> None:
    db.create_app(algorithms=["ES256", algorithm])

    def look_ups(token: str) -> int:
        with db.connection.transaction():
            before = db.index_scans("_revoked_token")
            assert db.one("SELECT shop.jwt_claim('sub') FROM shop.jwt_authenticate(%s)", token) == "ann"
            return db.index_scans("_revoked_token") - before

    db.call("revoke_token", "shop", db.sign())
    assert [look_ups(db.sign({"sub": "ann"}, algorithm=each)) for each in ("ES256", algorithm)] == [1, 1]

"""Revoking tokens and subjects, and single-use tokens."""

import random
import time
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jwt
import psycopg
import pytest

from tests.support.cluster import Cluster
from tests.support.database import Database
from tests.support.tokens import SECRET, b64, claims_of, hs256, new_key, public_pem, soon, unb64

P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551


def test_a_token_is_revoked_by_itself_or_by_its_jti_in_its_own_app_only(shop: Database) -> None:
    shop.create_app("blog")
    long_jti = "é" * 9000
    first, second, third, spared = shop.sign(), shop.sign(), shop.sign({"jti": long_jti}), shop.sign()
    twin = shop.sign({"jti": claims_of(first)["jti"]}, app="blog")
    for _ in range(2):
        shop.call("revoke_token", "shop", first)
        shop.call("revoke_token", "shop", claims_of(second)["jti"], "infinity")
        shop.call("revoke_token", "shop", jti=long_jti, expires_at="2100-01-01")
    assert [shop.reason(token) for token in (first, second, third, spared)] == ["revoked"] * 3 + [None]
    assert shop.reason(twin, app="blog") is None
    shop.fails("22023", "revoke_token", "shop", spared, "infinity")
    assert shop.one("SELECT count(*) FROM jwt._revoked_token") == 3


def test_a_token_without_a_jti_stays_revoked_under_its_twin_signature(shop: Database) -> None:
    key = new_key()
    shop.call("import_key", "shop", public_pem(key), kid="k")
    token, other = (jwt.encode({"exp": soon(), "n": n}, key, "ES256", {"kid": "k"}) for n in (1, 2))
    signed, signature = token.rsplit(".", 1)
    r, s = unb64(signature)[:32], int.from_bytes(unb64(signature)[32:])
    twin = f"{signed}.{b64(r + (P256_ORDER - s).to_bytes(32))}"
    assert shop.reason(twin) is None
    shop.call("revoke_token", "shop", token)
    assert [shop.reason(each) for each in (token, twin, other)] == ["revoked", "revoked", None]


def test_only_a_token_that_the_app_stands_behind_revokes_anything(db: Database) -> None:
    db.create_app(issuer="me", audience="api")
    db.call("import_secret", "shop", SECRET, "trusted", "shared")
    victim = db.sign()
    head, _, signature = db.sign().split(".")
    other_customer = hs256(claims_of(victim) | {"iss": "them"}, {"alg": "HS256", "kid": "shared"})
    for forged in (f"{head}.{victim.split('.')[1]}.{signature}", other_customer, None):
        db.fails("28000", "revoke_token", "shop", forged)
    assert db.reason(victim) is None

    # A logout must not fail just because the token is not valid at this moment.
    for claims in ({"exp": 1}, {"nbf": soon()}, {"aud": "other"}):
        db.call("revoke_token", "shop", db.sign(claims))
    assert db.one("SELECT count(*) FROM jwt._revoked_token") == 3


@pytest.mark.parametrize("jti", ["'{}'", "jsonb_build_object('jti', gen_random_uuid())"], ids=["generated", "own"])
def test_revoke_subject_parts_the_tokens_before_it_from_those_right_after(shop: Database, jti: str) -> None:
    sign = f"""shop.jwt_sign('{{"sub": "u"}}'::jsonb || {jti})"""
    same_second, spared = 0, shop.sign({"sub": "other"})
    for _ in range(50):
        before, _, after = shop.one(f"SELECT {sign}, jwt.revoke_subject('shop', 'u'), {sign}")
        assert (shop.reason(before), shop.reason(after)) == ("revoked", None)
        same_second += claims_of(before)["iat"] == claims_of(after)["iat"]
    assert same_second > 0
    assert shop.reason(spared) is None


def test_for_a_foreign_token_a_tie_or_a_missing_iat_is_refused(shop: Database) -> None:
    shop.call("import_secret", "shop", SECRET, "trusted", "k")
    shop.call("revoke_subject", "shop", "u")
    second = int(shop.one("SELECT revoked_at FROM jwt._revoked_subject").timestamp())
    header = {"alg": "HS256", "kid": "k", "iat_us": 999_999}
    times = [{}, {"iat": second - 1}, {"iat": second}, {"iat": second + 0.999}, {"iat": second + 1}]
    reasons = [shop.reason(hs256({"sub": "u", "exp": soon()} | iat, header)) for iat in times]
    assert reasons == ["revoked"] * 4 + [None]


@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
def test_of_sixteen_connections_racing_on_one_link_one_wins(shop: Database, level: str) -> None:
    def consume(db: Database) -> str | None:
        try:
            db.call("consume", "shop", token)
            time.sleep(0.1)
            db.run("COMMIT")
        except psycopg.Error as error:
            return error.diag.message_primary
        return "won"

    token = shop.sign()
    outcomes = shop.race(16, consume, f"BEGIN ISOLATION LEVEL {level}; SELECT shop.jwt_verify('{token}')")
    assert sorted(outcomes, key=str) == ["token rejected: revoked"] * 15 + ["won"]


def test_a_rollback_gives_the_token_to_whoever_is_waiting(shop: Database) -> None:
    token, rival, watcher = shop.sign({"sub": "u"}), shop.another(), shop.another()
    shop.fails("28000", "consume", "shop", token, require={"sub": "other"})
    shop.run("BEGIN")
    shop.call("consume", "shop", token)
    assert shop.reason(token) == "revoked"
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(rival.call, "consume", "shop", token)
        watcher.wait_until_blocked(rival)
        shop.run("ROLLBACK")
        assert waiting.result()["sub"] == "u"
    assert shop.reason(token) == "revoked"


def test_concurrent_logouts_with_one_token_all_succeed(shop: Database) -> None:
    token = shop.sign()
    shop.race(16, lambda db: db.call("revoke_token", "shop", token))
    assert shop.one("SELECT count(*) FROM jwt._revoked_token") == 1


def test_rotate_prunes_a_token_only_when_no_leeway_could_revive_it(db: Database) -> None:
    db.create_app(leeway="0")
    gone, revivable = db.sign({"exp": soon(-700)}), db.sign({"exp": soon(-60)})
    extended = db.sign({"jti": "j"})
    for token in (gone, revivable):
        db.call("revoke_token", "shop", token)
    for expires_at in ("2000-01-01", "2100-01-01", "2001-01-01"):
        db.call("revoke_token", "shop", "j", expires_at)
    db.table("rotate", "shop")
    assert db.one("SELECT count(*) FROM jwt._revoked_token") == 2
    db.call("alter_app", "shop", leeway="10 minutes")
    assert [db.reason(token) for token in (gone, revivable, extended)] == ["expired", "revoked", "revoked"]


def test_rotate_keeps_a_subject_for_as_long_as_a_static_key_from_before_it(shop: Database) -> None:
    kid = shop.call("add_static_key", "shop")
    for subject in ("old", "recent", "recent"):
        shop.call("revoke_subject", "shop", subject)
    shop.run("""
        UPDATE jwt._key SET created_at = created_at - interval '60 days';
        UPDATE jwt._revoked_subject SET revoked_at = revoked_at - interval '30 days'
        WHERE revoked_at = (SELECT min(revoked_at) FROM jwt._revoked_subject)""")
    latest = shop.one("SELECT max(revoked_at) FROM jwt._revoked_subject")
    shop.table("rotate", "shop")
    assert shop.one("SELECT count(*), max(revoked_at) FROM jwt._revoked_subject") == (2, latest)
    shop.call("revoke_key", "shop", kid)
    shop.table("rotate", "shop")
    assert shop.column("SELECT revoked_at FROM jwt._revoked_subject") == [latest]


def test_revoking_tokens_flushes_no_key_cache(shop: Database) -> None:
    warm = shop.another()
    warm.run("BEGIN")
    token = warm.sign()
    assert warm.reason(token) is None
    before = warm.index_scans("_app", "_key")
    shop.run("SELECT jwt.revoke_token('shop', n::text, 'infinity') FROM generate_series(1, 20000) n")
    shop.call("revoke_token", "shop", token)
    shop.table("rotate", "shop")
    assert (warm.reason(token), warm.reason(warm.sign())) == ("revoked", None)
    assert warm.index_scans("_app", "_key") == before


def test_a_warm_connection_refuses_exactly_the_tokens_whose_revocation_committed(shop: Database) -> None:
    """Against a set, with ids that are neighbours of each other and of the ends of the range."""
    rng, warm, revoked = random.Random(1), shop.another(), set()
    shop.create_app("blog")
    ids = [str(uuid.UUID(int=(n + offset) % 2**128)) for n in (0, 2**64, 2**127) for offset in range(-6, 6)]
    tokens = {(app, jti): shop.sign({"jti": jti}, app) for app in ("shop", "blog") for jti in ids}
    for app, jti in rng.sample(sorted(tokens), 50):
        shop.run("BEGIN")
        shop.call("revoke_token", app, jti, "infinity")
        for end in (rng.choice(["COMMIT", "COMMIT", "ROLLBACK"]), "SELECT"):
            for key in rng.sample(sorted(tokens), 40):
                assert warm.call("try_verify", key[0], tokens[key])[0] == (key not in revoked)
            shop.run(end)
            revoked |= {(app, jti)} if end == "COMMIT" else set()


def test_revoking_and_sessions_send_no_invalidation(new_cluster: Callable[[], Cluster]) -> None:
    """To logical decoding and to other connections' plans, a commit with one looks like DDL."""
    cluster = new_cluster().init().start({"wal_level": "logical", "autovacuum": "off"})
    with cluster.new_database() as db:
        db.create_app()
        wal_of = partial(cluster.wal_of, db)
        wal = wal_of("""SELECT jwt.revoke_token('shop', shop.jwt_sign()), jwt.revoke_token('shop', 'j', '2000-01-01'),
            jwt.consume('shop', shop.jwt_sign()), jwt.revoke_subject('shop', 'u')""")
        wal += wal_of("""SELECT shop.jwt_logout(r.refresh_token)
            FROM shop.jwt_start_session('{"sub": "u"}') s, shop.jwt_refresh(s.refresh_token) r""")
        wal += wal_of("SELECT jwt.rotate('shop')") + wal_of("DELETE FROM jwt._revoked_subject")
        assert wal.count("COMMIT") == 4
        assert "inval" not in wal.lower()
        assert "inval" in wal_of("SELECT jwt.add_static_key('shop')").lower()


def test_serializable_transactions_that_log_out_different_users_do_not_conflict(shop: Database) -> None:
    users = {name: shop.another() for name in ("ann", "bob")}
    for name in users:
        shop.call("revoke_subject", "shop", name)
    for name, db in users.items():
        db.run("BEGIN ISOLATION LEVEL SERIALIZABLE")
        db.call("authenticate", "shop", shop.sign({"sub": name}))
    assert shop.rows("SELECT relation::regclass FROM pg_locks WHERE mode = 'SIReadLock' AND pid = %s", db.pid) == []
    for name, db in users.items():
        db.call("revoke_subject", "shop", name)
    for db in users.values():
        db.run("COMMIT")
    assert shop.one("SELECT count(*) FROM jwt._revoked_subject") == 4


def test_verify_looks_for_a_revocation_each_time_even_within_one_statement(shop: Database) -> None:
    token = shop.sign()
    with shop.connection.transaction():
        before = shop.index_scans("_revoked_token")
        shop.run("SELECT jwt.verify('shop', %s || repeat(' ', n)) FROM generate_series(1, 100) n", token)
        assert shop.index_scans("_revoked_token") - before == 100

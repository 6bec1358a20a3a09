"""Sessions, one call at a time. test_session_races.py has the rest of promise 7."""

import base64
import json
import uuid
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import pytest

from tests.support.cluster import Cluster, new_master_key
from tests.support.database import NO_GRACE, Database, Login
from tests.support.tokens import SECRET, b64, claims_of, header_of, hs256, soon, unb64

PREFIX = "pgrt1_"
ROWS = "SELECT s::text FROM jwt._session s ORDER BY id"


def age(db: Database, interval: str) -> None:
    """As if every session's last refresh, and all its tokens, were so much older."""
    times = ("created_at", "refreshed_at", "retried_at", "expires_at", "access_until")
    db.run(f"UPDATE jwt._session SET {', '.join(f'{name} = {name} - %s::interval' for name in times)}", *[interval] * 5)


def test_a_role_with_no_privilege_refreshes_and_logs_out_through_the_apps_schema(db: Database) -> None:
    db.create_app(issuer="me", audience="api")
    web, signer = db.new_role(), db.new_role("sign")
    db.run("GRANT USAGE ON SCHEMA shop TO PUBLIC")
    first = Login(*signer.one("SELECT * FROM shop.jwt_start_session(%s, %s)", {"sub": "ann", "n": 10**30}, {"os": "x"}))
    # Once, and not once for each column.
    valid, _, *rest = web.one("SELECT (shop.jwt_refresh(%s)).*", first.refresh)
    second = Login(*rest)
    assert (valid, second.id, first.expires_in, second.expires_in) == (True, first.id, 900, 900)
    for login in (first, second):
        claims = web.call("verify", "shop", login.access)
        assert claims.pop("exp") - claims.pop("iat") == 900
        assert uuid.UUID(claims.pop("jti")).version == 7
        assert claims == {"sub": "ann", "n": 10**30, "sid": str(first.id), "iss": "me", "aud": "api"}
        assert len(login.refresh) < 200
        assert login.refresh.replace("-", "").replace("_", "").isalnum()
    assert (first.access, first.refresh) != (second.access, second.refresh)
    sql = """SELECT app, id, subject, claims, device, refreshed_at > created_at, expires_at - refreshed_at
        FROM jwt.sessions"""
    assert signer.rows(sql) == [
        ("shop", first.id, "ann", {"sub": "ann", "n": 10**30}, {"os": "x"}, True, timedelta(30))
    ]

    assert [web.one("SELECT shop.jwt_logout(%s)", first.refresh) for _ in range(2)] == [True, False]
    assert [web.reason(login.access) for login in (first, second)] == ["revoked"] * 2
    assert [web.try_refresh(login.refresh) for login in (first, second)] == ["revoked"] * 2
    assert signer.rows(sql) == []
    assert db.notices == signer.notices == web.notices == []


def test_the_default_settings(shop: Database) -> None:
    sql = "SELECT session_idle_timeout::text, session_lifetime::text, refresh_reuse_window::text FROM jwt.apps"
    assert shop.one(sql) == ("30 days", "1 year", "00:00:30")


def test_a_lost_answer_is_given_again_but_the_window_does_not_move(shop: Database) -> None:
    parent = shop.login()
    current = shop.refresh(parent)
    age(shop, "20 seconds")
    times = "SELECT refreshed_at, expires_at FROM jwt.sessions"
    refreshed_at, expires_at = shop.one(times)
    again = shop.refresh(parent)
    assert (again.refresh, shop.reason(again.access)) == (current.refresh, None)
    assert shop.one(times)[0] == refreshed_at
    assert shop.one(times)[1] >= expires_at + timedelta(seconds=20), "a retry is activity"
    age(shop, "10 seconds")
    assert shop.try_refresh(parent.refresh) == "reused"
    assert shop.try_refresh(current.refresh) == "revoked"
    assert [shop.reason(login.access) for login in (parent, current, again)] == ["revoked"] * 3


@pytest.mark.parametrize(("window", "refreshes"), [("0", 1), ("10 minutes", 2), ("10 minutes", 20)])
def test_an_old_token_ends_the_session_and_is_recorded(db: Database, window: str, refreshes: int) -> None:
    db.create_app(refresh_reuse_window=window)
    web, spared = db.new_role(), db.login()
    stolen = latest = db.login()
    for _ in range(refreshes):
        latest = db.refresh(latest)
    assert db.reason(latest.access) is None
    assert [web.try_refresh(stolen.refresh) for _ in range(2)] == ["reused", "revoked"]
    assert (db.reason(latest.access), db.try_refresh(latest.refresh)) == ("revoked", "revoked")
    assert db.reason(db.refresh(spared).access) is None
    event = "SELECT actor, detail FROM jwt.events WHERE action = 'refresh'"
    for privilege, end in (("rotate", ""), ("monitor", ""), ("sign", " of ann"), ("revoke", " of ann")):
        role = db.new_role(privilege)
        assert role.rows(event) == [(web.user, f"a refresh token was reused: ended session {stolen.id}{end}")]
        assert len(role.rows(f"{event} AND detail LIKE '%ann'")) == bool(end)


def test_rotate_deletes_a_reuse_after_thirty_days_and_its_id_is_never_given_again(db: Database) -> None:
    def reuse(days_ago: int) -> int:
        stolen = db.login()
        db.refresh(stolen)
        assert db.try_refresh(stolen.refresh) == "reused"
        last = int(db.one("SELECT max(id) FROM jwt.events"))
        db.run("UPDATE jwt._event SET at = now() - make_interval(days => %s) WHERE id = %s", days_ago, last)
        return last

    db.create_app(refresh_reuse_window="0")
    db.run("UPDATE jwt._event SET at = at - '1 year'::interval")
    of_admin = db.column("SELECT id FROM jwt.events ORDER BY id")
    reuse(31)
    kept = reuse(29)
    db.table("rotate", "shop")
    assert db.column("SELECT id FROM jwt.events ORDER BY id") == [*of_admin, kept]
    db.run("UPDATE jwt._event SET at = at - '2 days'::interval")
    db.table("rotate", "shop")
    assert db.rows("SELECT * FROM jwt.events WHERE detail LIKE '%ann'") == []
    db.run("VACUUM FULL jwt._event")
    db.call("add_static_key", "shop")
    assert db.one("SELECT id FROM jwt.events WHERE action = 'add_static_key'") > kept


def test_no_user_can_push_an_admins_events_out_of_the_trail(db: Database) -> None:
    db.create_app(algorithms="{HS256}", refresh_reuse_window="0")
    before = db.rows("SELECT * FROM jwt.events ORDER BY id")
    db.run("""DO $$ DECLARE token text; BEGIN FOR n IN 1..10050 LOOP
        SELECT refresh_token INTO token FROM shop.jwt_start_session('{"sub": "u"}');
        PERFORM shop.jwt_refresh(token); PERFORM shop.jwt_refresh(token);
    END LOOP; END $$""")
    db.call("add_static_key", "shop")
    assert db.rows("SELECT * FROM jwt.events WHERE action = 'create_app' ORDER BY id") == before
    assert db.one("SELECT count(*) FROM jwt.events WHERE action = 'refresh'") == 10_000
    assert db.one("SELECT count(*) = count(DISTINCT id), max(id) FROM jwt.events") == (True, len(before) + 10_051)
    db.call("drop_app", "shop")
    assert db.one("SELECT count(*) FROM jwt._event") == 1


def test_a_rolled_back_refresh_or_logout_never_happened(db: Database) -> None:
    db.create_app(refresh_reuse_window="0")
    login = db.login()
    before = db.rows(ROWS)
    with db.connection.transaction(force_rollback=True):
        undone = db.refresh(login)
        assert db.call("logout", "shop", undone.refresh)
        assert db.reason(login.access) == "revoked"
    assert (db.rows(ROWS), db.reason(login.access)) == (before, None)
    assert db.refresh(login).refresh != undone.refresh


@pytest.mark.parametrize("ending", ["logout", "end_session", "end_sessions", "reuse", "drop_tenant", "running out"])
def test_an_ending_covers_the_token_of_a_refresh_that_was_rolled_back(db: Database, ending: str) -> None:
    db.create_app(token_lifetime="1 day", refresh_reuse_window="0")
    first = db.login({"orgId": "acme"})
    login = db.refresh(first)
    age(db, "2 days")
    with db.connection.transaction(force_rollback=True):
        undone = db.refresh(login)
    db.call("alter_app", "shop", token_lifetime="1 second")
    assert db.reason(undone.access) is None
    db.call("add_tenant", "shop", "acme")
    sql = {
        "logout": f"jwt.logout('shop', '{login.refresh}')",
        "end_session": f"jwt.end_session('shop', '{login.id}')",
        "end_sessions": "jwt.end_sessions('shop', 'ann')",
        "reuse": f"jwt.refresh('shop', '{first.refresh}')",
        "drop_tenant": "jwt.drop_tenant('shop', 'acme')",
        "running out": "jwt.alter_app('shop', session_idle_timeout => '1 hour')",
    }
    db.run(f"SELECT {sql[ending]}")
    for _ in range(2):
        assert db.reason(undone.access) == "revoked"
        assert db.one(
            "SELECT max(expires_at) >= to_timestamp(%s) FROM jwt._revoked_token", claims_of(undone.access)["exp"]
        )
        db.table("rotate", "shop")


def test_a_session_runs_out_and_no_access_token_outlives_it(db: Database) -> None:
    db.create_app(session_idle_timeout="10 minutes", session_lifetime="13 minutes")
    login = db.login()
    assert login.expires_in == 300
    age(db, "9 minutes")
    login = db.refresh(login)
    assert 235 <= login.expires_in <= 240
    assert claims_of(login.access)["exp"] == int(db.one("SELECT expires_at FROM jwt.sessions").timestamp())
    idle = db.login()
    age(db, "4 minutes")
    assert (db.try_refresh(login.refresh), db.column("SELECT id FROM jwt.sessions")) == ("expired", [idle.id])
    age(db, "6 minutes")
    assert db.try_refresh(idle.refresh) == "expired"
    assert [db.call("logout", "shop", idle.refresh), db.call("end_sessions", "shop", "ann")] == [False, 0]
    db.fails("42704", "update_session", "shop", idle.id, {"sub": "ann"})
    assert (db.try_refresh(idle.refresh), db.notices) == ("expired", [])


@pytest.mark.parametrize("idle_seconds", [40, 900, 1000])
def test_a_client_that_refreshes_when_its_token_runs_out_stays_logged_in(db: Database, idle_seconds: int) -> None:
    db.create_app(session_idle_timeout=f"{idle_seconds} seconds")
    login = db.login()
    for is_answer_lost in (False, True, True, False):
        assert login.expires_in == idle_seconds // 2
        age(db, f"{login.expires_in + 1} seconds")
        if is_answer_lost:
            db.refresh(login)
            age(db, "25 seconds")
        login = db.refresh(login)


def test_a_change_of_timeouts_counts_from_the_last_retry(shop: Database) -> None:
    parent = shop.login()
    shop.refresh(parent)
    age(shop, "25 seconds")
    current = shop.refresh(parent)
    shop.call("alter_app", "shop", session_idle_timeout="20 seconds")
    assert shop.reason(shop.refresh(current).access) is None


def test_new_settings_reach_live_sessions_and_revive_none(shop: Database) -> None:
    run_out = shop.login()
    age(shop, "31 days")
    cut_short = shop.login()
    shop.run("UPDATE jwt._session SET refreshed_at = refreshed_at - '2 days'::interval WHERE id = %s", cut_short.id)
    live = shop.login()
    for days in (1, 90):
        shop.call("alter_app", "shop", session_idle_timeout=f"{days} days")
        assert shop.rows("SELECT id, expires_at - refreshed_at FROM jwt.sessions") == [(live.id, timedelta(days))]
        assert [shop.try_refresh(login.refresh) for login in (run_out, cut_short)] == ["expired"] * 2
    assert [shop.reason(login.access) for login in (cut_short, live)] == ["revoked", None]


def test_expires_in_fits_an_integer_whatever_the_settings(db: Database) -> None:
    names = ("token_lifetime", "max_token_lifetime", "session_idle_timeout", "session_lifetime")
    db.create_app(**dict.fromkeys(names, "100 years"))
    assert db.login().expires_in == pytest.approx(50 * 365.25 * 86_400, abs=86_400)


def test_nothing_but_a_token_of_the_session_refreshes_or_ends_it(shop: Database, cluster: Cluster) -> None:
    shop.create_app("blog")
    first, other = shop.login(), shop.login(app="blog")
    login, web = shop.refresh(first), shop.new_role()
    stored = shop.one("SELECT shared_hash, current_hash, salt FROM jwt._session WHERE id = %s", login.id)

    def built(*parts: bytes) -> str:
        """With a checksum that holds."""
        body = b"".join(parts)
        return PREFIX + b64(body + shop.one("SELECT substr(sha256('check' || %s::bytea), 1, 4)", body))

    real = unb64(login.refresh.removeprefix(PREFIX))
    assert built(real[:80]) == login.refresh
    pieces = [*stored, bytes(32), unb64(other.refresh.removeprefix(PREFIX))[16:48]]
    guesses = [built(login.id.bytes, shared, own) for shared in pieces for own in [*pieces, real[48:80]]]
    guesses += [other.refresh, login.access, str(login.id), login.refresh[:-1], login.refresh + "A", "é" * 100]
    guesses += [login.refresh[:90] + ("A" if login.refresh[90] != "A" else "B") + login.refresh[91:]]
    before = shop.rows(ROWS)
    with web.connection.transaction():
        assert {web.try_refresh(guess) for guess in guesses} == {"unknown_session"}
        assert not any(web.call("logout", "shop", guess) for guess in [*guesses, None, ""])
        assert [web.try_refresh(nothing) for nothing in (None, "", " \n")] == ["missing"] * 3
        assert web.one("SELECT pg_current_xact_id_if_assigned()") is None, "not even a row lock"
    web.fails("42501", "end_session", "shop", login.id)
    assert shop.call("end_session", "blog", login.id) is False
    assert shop.rows(ROWS) == before

    dump = cluster.run("pg_dump", shop.name)
    assert str(login.id) in dump
    for token in (first.refresh, login.refresh):
        secret = unb64(token.removeprefix(PREFIX))[16:80]
        for start in range(0, 64, 8):
            assert secret[start : start + 8].hex() not in dump
        assert token[30:50] not in dump
    assert web.refresh(login._replace(refresh=f" {login.refresh}\r\n"))


def test_a_refresh_token_is_no_identity_and_is_in_no_error_log_event_or_view(shop: Database, cluster: Cluster) -> None:
    stolen = shop.login()
    token = shop.refresh(shop.refresh(stolen)).refresh
    assert shop.reason(token) == "malformed"
    errors = [
        shop.fails("28000", function, "shop", token) for function in ("authenticate", "consume", "revoke_token")
    ] + [shop.fails("42704", "refresh", token, "shop"), shop.fails("42704", "revoke_key", "shop", token)]
    errors += [shop.another(options="-c default_transaction_read_only=on").fails("25006", "refresh", "shop", token)]
    errors += [shop.sql_fails("42704", f"SELECT jwt.logout('typo', '{token}')")]
    shop.another(options="-c default_transaction_read_only=on").sql_fails(
        "25006", f"SELECT jwt.refresh('shop', '{token}')"
    )
    assert shop.try_refresh(stolen.refresh) == "reused"
    said = "".join(f"{error.message_primary} {error.message_detail} {error.message_hint}" for error in errors)
    views = shop.column("SELECT viewname FROM pg_views WHERE schemaname = 'jwt'")
    seen = said + cluster.logged() + "".join(str(shop.rows(f"SELECT * FROM jwt.{view}")) for view in views)
    assert str(stolen.id) in seen
    assert not any(each[30:50] in seen for each in (token, stolen.refresh))


def test_a_sid_in_any_other_token_means_nothing(shop: Database) -> None:
    shop.call("import_secret", "shop", SECRET, "trusted", "k")
    login = shop.login()
    sid = str(login.id)
    others = [shop.sign({"sid": value}) for value in (sid, 7, None)] + [shop.sign({"sid": sid, "jti": sid})]
    others += [hs256(claims_of(login.access) | {"exp": soon()}, {"alg": "HS256", "kid": "k"})]
    shop.call("logout", "shop", login.refresh)
    assert [shop.reason(token) for token in (login.access, *others)] == ["revoked"] + [None] * 5


def test_ending_some_sessions_of_a_subject_leaves_all_else(shop: Database) -> None:
    shop.create_app("blog")
    kept, first, second, third = (shop.login() for _ in range(4))
    bob, blog, api_token = shop.login({"sub": "bob"}), shop.login(app="blog"), shop.sign({"sub": "ann"})
    assert [shop.call("end_session", "shop", each) for each in (first.id, first.id, uuid.uuid4())] == [
        True,
        False,
        False,
    ]
    assert [shop.call("end_sessions", "shop", "ann", keep=kept.id) for _ in range(2)] == [2, 0]
    for login in (first, second, third):
        assert (shop.reason(login.access), shop.try_refresh(login.refresh)) == ("revoked", "revoked")
    assert [shop.reason(token) for token in (kept.access, bob.access, api_token)] == [None] * 3

    shop.call("revoke_subject", "shop", "ann")
    after = shop.login()
    assert (shop.reason(kept.access), shop.try_refresh(kept.refresh)) == ("revoked", "revoked")
    assert set(shop.column("SELECT id FROM jwt.sessions")) == {bob.id, blog.id, after.id}
    assert [shop.reason(login.access) for login in (after, shop.refresh(after))] == [None] * 2


def test_a_session_outlives_rotation_and_its_key(db: Database) -> None:
    db.create_app(**NO_GRACE)
    login = db.login()
    db.table("rotate", "shop", True)
    db.call("revoke_key", "shop", header_of(login.access)["kid"])
    assert db.reason(login.access) == "key_revoked"
    login = db.refresh(login)
    assert (header_of(login.access)["kid"], db.reason(login.access)) == (db.kid("current"), None)


def test_dropping_a_tenant_ends_the_sessions_that_name_it_or_that_its_keys_signed_for(shop: Database) -> None:
    never_signed, from_before = shop.login({"orgId": "acme"}), shop.login({"orgId": "acme"})
    for tenant in ("acme", "globex"):
        shop.call("add_tenant", "shop", tenant)
    own, moved, other = (shop.login({"orgId": org}) for org in ("acme", "acme", "globex"))
    assert header_of(own.access)["kid"] == shop.kid("current", tenant="acme")
    shop.call("update_session", "shop", moved.id, {"sub": "ann", "orgId": "globex"})
    moved, since = shop.refresh(moved), shop.refresh(from_before)
    assert header_of(moved.access)["kid"] == shop.kid("current", tenant="globex")
    shop.call("drop_tenant", "shop", "acme")
    assert [shop.try_refresh(login.refresh) for login in (own, moved, since, never_signed)] == ["revoked"] * 4
    assert [shop.reason(login.access) for login in (moved, from_before, other)] == ["revoked", "revoked", None]
    assert set(shop.column("SELECT id FROM jwt.sessions")) == {other.id}


def test_new_claims_are_for_later_access_tokens(shop: Database) -> None:
    login = shop.login({"role": "admin", "old": 1})
    shop.call("update_session", "shop", login.id, {"sub": "ann", "role": "user"})
    assert shop.call("verify", "shop", login.access)["role"] == "admin"
    claims = shop.call("verify", "shop", shop.refresh(login).access)
    assert (claims["role"], "old" in claims) == ("user", False)
    assert "cannot change" in (
        shop.fails("22023", "update_session", "shop", login.id, {"sub": "b"}).message_primary or ""
    )
    shop.call("end_session", "shop", login.id)
    for each in (login.id, uuid.uuid4()):
        shop.fails("42704", "update_session", "shop", each, {"sub": "ann"})


BAD_CLAIMS: list[tuple[Any, str, str]] = [
    *[({"sub": "ann", name: 1}, "22023", f'"{name}"') for name in ("sid", "exp", "nbf", "iat", "jti", "aud")],
    *[({"sub": sub}, "22023", '"sub"') for sub in (None, "", 7, ["ann"], "x" * 1025)],
    ({}, "22023", '"sub"'),
    ("[]", "22023", "object"),
    (None, "22023", "null"),
    ({"sub": "ann", "iss": "them"}, "22023", '"iss"'),
    ({"sub": "ann", "big": "x" * 200_000}, "54000", "256 KiB"),
]


def test_bad_claims_and_a_long_device_note_get_a_clear_error_and_change_nothing(db: Database) -> None:
    db.create_app(issuer="me")
    fits = json.dumps("é" * 4095, ensure_ascii=False)
    login = db.login(device=fits)
    db.login({"sub": base64.b64encode(SECRET * 12).decode(), "big": "x" * 150_000}, device="null")
    before = db.rows(ROWS)
    for claims, sqlstate, cause in BAD_CLAIMS:
        for call in (("start_session", "shop", claims), ("update_session", "shop", login.id, claims)):
            assert cause in (db.fails(sqlstate, *call).message_primary or "")
    for device in (fits.replace('"', '"x', 1), json.dumps([1] * 3000), "[1e9000]", "[" * 70 + "]" * 70):
        assert "8 KiB" in (db.fails("54000", "start_session", "shop", {"sub": "ann"}, device).message_primary or "")
    assert db.rows(ROWS) == before


def test_rotate_prunes_what_is_over_and_its_access_tokens_stay_refused_under_any_settings(db: Database) -> None:
    db.create_app(token_lifetime="20 days", session_idle_timeout="40 days", leeway="0")
    long_ago = db.login()
    age(db, "61 days")
    ended, run_out, live = db.login(), db.login(), db.login()
    db.call("alter_app", "shop", token_lifetime="1 second", max_token_lifetime="1 second")
    db.call("logout", "shop", db.refresh(ended).refresh)
    db.run("UPDATE jwt._session SET expires_at = now() WHERE id = %s", run_out.id)
    db.table("rotate", "shop")
    assert db.column("SELECT id FROM jwt._session") == [live.id]
    assert [db.try_refresh(login.refresh) for login in (long_ago, ended, run_out)] == [
        "unknown_session",
        "revoked",
        "expired",
    ]
    assert [db.reason(login.access) for login in (ended, run_out, live)] == ["revoked", "revoked", None]
    kept_until = db.column("SELECT extract(epoch FROM expires_at)::bigint FROM jwt._revoked_token")
    assert kept_until == [pytest.approx(claims_of(ended.access)["exp"], abs=60)] * 2
    assert min(kept_until) >= max(claims_of(login.access)["exp"] for login in (ended, run_out))


def test_pruning_can_be_cancelled(db: Database) -> None:
    db.create_app(algorithms="{HS256}")
    db.login()
    db.run("""INSERT INTO jwt._session SELECT app_id, gen_random_uuid(), created_at, refreshed_at, expires_at,
        access_until, true, n, shared_hash, current_hash, salt, tenants, claims
        FROM jwt._session, generate_series(1, 2e5) n""")
    db.another(options="-c statement_timeout=50ms").fails("57014", "rotate", "shop")
    assert db.one("SELECT count(*) FROM jwt._session") == 200_001
    pruner = db.another()
    pruner.login()
    before = pruner.private_memory()
    pruner.table("rotate", "shop")
    assert db.one("SELECT count(*) FROM jwt._session") == 2
    assert pruner.private_memory() - before < 4 * 2**20


def test_the_view_is_for_roles_that_may_sign_or_revoke_and_finds_a_subject_by_index(shop: Database) -> None:
    shop.create_app("blog")
    shop.login(app="blog")
    shop.run(
        "SELECT count(*) FROM generate_series(1, 3000) n, shop.jwt_start_session(jsonb_build_object('sub', n::text))"
    )
    shop.run("ANALYZE")
    counts = {
        held: shop.new_role(*held.split()).one("SELECT count(*) FROM jwt.sessions")
        for held in ("", "rotate", "sign", "revoke", "admin")
    }
    assert counts == {"": 0, "rotate": 0, "sign": 3000, "revoke": 3000, "admin": 3000}
    role = shop.new_role("revoke")
    for subject in ("'7'", "jwt.claim('shop', 'sub')"):
        plan = str(role.column(f"EXPLAIN SELECT * FROM jwt.sessions WHERE app = 'shop' AND subject = {subject}"))
        assert "_session_by_subject" in plan
        assert "Seq Scan on _session" not in plan
    with role.connection.transaction():
        fetched = "SELECT idx_tup_fetch + seq_tup_read FROM pg_stat_xact_user_tables WHERE relname = '_session'"
        before = role.one(fetched)
        assert role.call("end_sessions", "shop", "7") == 1
        assert 0 < role.one(fetched) - before < 10


def test_a_refresh_updates_its_row_in_place(shop: Database) -> None:
    logins = [shop.login() for _ in range(200)]
    with shop.connection.transaction():
        shop.refresh(logins[0])
        counts = "SELECT n_tup_upd, n_tup_hot_upd FROM pg_stat_xact_user_tables WHERE relname = '_session'"
        assert shop.one(counts) == (1, 1)


def test_a_session_survives_a_new_master_key_and_a_refresh_that_cannot_sign_changes_nothing(
    new_cluster: Callable[[], Cluster],
) -> None:
    cluster, old, new = new_cluster().init(), new_master_key(), new_master_key()
    file = cluster.write_private("master", old)
    with cluster.start({"pg_jwt_keys.master_key_file": file}).new_database() as db:
        db.create_app(refresh_reuse_window="0")
        login, leaving = db.login(), db.login()
        file.unlink()
        before, cold = db.rows(ROWS), db.another()
        assert "master_key_file" in (cold.fails("55000", "refresh", "shop", login.refresh).message_primary or "")
        assert db.rows(ROWS) == before
        assert cold.call("logout", "shop", leaving.refresh)
        cluster.write_private("master", f"{new}\n{old}")
        db.call("reseal")
        cluster.write_private("master", new)
        assert db.reason(db.another().refresh(login).access) is None


def test_a_session_keeps_its_text_in_another_encoding(cluster: Cluster) -> None:
    with cluster.new_database("ENCODING LATIN1") as db:
        db.create_app()
        login = db.refresh(db.login({"sub": "é"}, device={"name": "Müller"}))
        assert claims_of(login.access)["sub"] == "é"
        db.call("update_session", "shop", login.id, {"sub": "é", "ö": 1})
        assert db.rows("SELECT subject, device FROM jwt.sessions") == [("é", {"name": "Müller"})]
        assert db.call("end_sessions", "shop", "é") == 1


def test_only_a_sessions_tokens_take_the_session_token_type(shop: Database) -> None:
    login = shop.login()
    assert header_of(login.access)["typ"] == "JWT"
    shop.call("configure", "shop", {"session_token_type": "at+jwt"})
    assert [shop.reason(token, typ="at+jwt") for token in (shop.refresh(login).access, shop.login().access)] == [
        None
    ] * 2
    assert shop.reason(shop.sign(), typ="at+jwt") == "wrong_type"


def test_a_long_window_takes_a_late_retry_and_closes_when_the_next_token_is_used(db: Database) -> None:
    db.create_app(refresh_reuse_window="100 years")
    first = db.login()
    lost = db.refresh(first)
    db.run("UPDATE jwt._session SET refreshed_at = refreshed_at - '20 days'::interval")
    assert db.refresh(first).refresh == lost.refresh
    db.refresh(lost)
    assert db.try_refresh(first.refresh) == "reused"

"""Settings for each client."""

from datetime import timedelta
from typing import Any

import pytest

from tests.support.database import Database, Login
from tests.support.tokens import claims_of, header_of

HOUR, DAY = timedelta(hours=1), timedelta(days=1)


def configure(db: Database, client: str | None, **settings: Any) -> None:
    db.call("configure", "shop", settings, client)


def log_in(db: Database, client: object, days_ago: int = 0) -> Login:
    login = db.login({"client_id": client})
    columns = ", ".join(f"{name} = {name} - %s" for name in ("created_at", "refreshed_at", "expires_at"))
    db.run(f"UPDATE jwt._session SET {columns} WHERE id = %s", *[days_ago * DAY] * 3, login.id)
    return login


def lengths(db: Database, *logins: Login) -> list[timedelta | None]:
    """From each session's start to its end, or None if it is over."""
    found = dict(db.rows("SELECT id, expires_at - created_at FROM jwt.sessions"))
    return [found.get(login.id) for login in logins]


def test_a_session_takes_its_clients_settings_and_any_other_takes_the_apps(shop: Database) -> None:
    configure(shop, "web", session_lifetime="12 hours", token_lifetime="1 hour", session_token_type="at+jwt")
    configure(shop, "7", session_idle_timeout="90 days", refresh_reuse_window="0")
    web, seven, *others = logins = [log_in(shop, client) for client in ("web", 7, "Web", "", ["web"], None, "x" * 999)]
    assert lengths(shop, *logins) == [12 * HOUR, 90 * DAY] + [30 * DAY] * 5
    for login, expected in [(web, (3600, "at+jwt")), *((other, (900, "JWT")) for other in (seven, *others))]:
        for tokens in (login, shop.refresh(login)):
            assert (tokens.expires_in, header_of(tokens.access)["typ"]) == expected
    assert isinstance(shop.try_refresh(web.refresh), Login)
    assert shop.try_refresh(seven.refresh) == "reused"
    token = shop.sign({"client_id": "web"})
    assert (claims_of(token)["exp"] - claims_of(token)["iat"], header_of(token)["typ"]) == (900, "JWT")


def test_the_view_shows_what_each_client_overrides_and_one_with_nothing_is_gone(shop: Database) -> None:
    clients = "SELECT client, settings FROM jwt.settings WHERE client IS NOT NULL"
    configure(shop, "web", session_lifetime="12h", token_lifetime="15 minutes")
    configure(shop, "web", session_lifetime=None, refresh_reuse_window="1 day")
    configure(shop, "phone", session_lifetime=None)
    shop.run("SELECT jwt.configure(app, settings, client) FROM jwt.settings")
    assert shop.rows(clients) == [("web", {"token_lifetime": "15 minutes", "refresh_reuse_window": "1 day"})]
    assert shop.column("SELECT detail FROM jwt.events WHERE action = 'configure' ORDER BY id") == [
        "client web: token_lifetime, session_lifetime",
        "client web: session_lifetime, refresh_reuse_window",
    ]
    configure(shop, "web", token_lifetime=None, refresh_reuse_window=None)
    assert shop.rows(clients) == []
    configure(shop, "web", token_lifetime="1 minute")
    shop.call("drop_app", "shop")
    assert shop.one("SELECT count(*) FROM jwt._client") == 0


def test_a_clients_settings_stay_within_their_limits_and_the_apps(shop: Database) -> None:
    configure(shop, "web", token_lifetime="1 day")
    before = shop.rows("SELECT * FROM jwt.settings")
    for name, value in [("issuer", "a"), ("leeway", None), ("token_lifetime", "22 days"), ("session_lifetime", "0")]:
        error = shop.fails("22023", "configure", "shop", {"session_idle_timeout": "1 day", name: value}, "web")
        assert name in (error.message_primary or "")
    assert '"web"' in (shop.fails("22023", "alter_app", "shop", max_token_lifetime="1 hour").message_primary or "")
    for name in ("", "x" * 256):
        shop.fails("22023", "configure", "shop", {"token_lifetime": "1 hour"}, name)
    shop.new_role("sign").fails("42501", "configure", "shop", {}, "web")
    assert shop.rows("SELECT * FROM jwt.settings") == before


def test_an_app_may_have_a_thousand_clients(shop: Database) -> None:
    each = "SELECT jwt.configure('shop', jsonb_build_object('session_lifetime', n || ' hours'), n::text)"
    shop.run(f"{each} FROM generate_series(1, 1000) n")
    shop.fails("54000", "configure", "shop", {"token_lifetime": "1 hour"}, "one more")
    logins = [log_in(shop, n) for n in (1, 500, 1000)]
    configure(shop, "1", session_lifetime="2 hours")
    configure(shop, None, session_idle_timeout="35 days")
    assert lengths(shop, *logins) == [2 * HOUR, 500 * HOUR, 35 * DAY]


def test_a_change_reaches_the_clients_live_sessions_and_no_others_and_revives_none(shop: Database) -> None:
    old, new, phone = log_in(shop, "web", days_ago=2), log_in(shop, "web"), log_in(shop, "phone", days_ago=2)
    configure(shop, "web", session_lifetime="1 day")
    assert lengths(shop, old, new, phone) == [None, DAY, 30 * DAY]
    assert [shop.reason(login.access) for login in (old, new, phone)] == ["revoked", None, None]
    configure(shop, "web", session_lifetime="40 days")
    configure(shop, None, session_idle_timeout="50 days", session_lifetime="45 days")
    assert lengths(shop, old, new, phone) == [None, 40 * DAY, 45 * DAY]
    configure(shop, None, session_idle_timeout="10 days")
    assert lengths(shop, old, new, phone) == [None, 10 * DAY, 10 * DAY]
    configure(shop, None, session_idle_timeout="50 days")
    configure(shop, "web", session_lifetime=None)
    assert lengths(shop, old, new, phone) == [None, 45 * DAY, 45 * DAY]
    assert shop.try_refresh(old.refresh) == "expired"


@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
def test_an_open_change_pauses_no_login_or_refresh_and_then_reaches_them(shop: Database, end: str) -> None:
    earlier, user = log_in(shop, "web"), shop.another(options="-c lock_timeout=5s")
    shop.run("BEGIN")
    configure(shop, "web", session_lifetime="1 day", token_lifetime="1 minute")
    earlier, during = user.refresh(earlier), log_in(user, "web")
    assert (earlier.expires_in, during.expires_in) == (900, 900)
    shop.run(end)
    assert [length == DAY for length in lengths(user, earlier, during)] == [end == "COMMIT"] * 2
    assert [db.refresh(during).expires_in for db in (user, shop)] == [60 if end == "COMMIT" else 900] * 2


def test_update_session_cannot_move_a_session_into_or_out_of_a_client(shop: Database) -> None:
    configure(shop, "support", session_lifetime="5 minutes")
    support, other = log_in(shop, "support"), log_in(shop, "other")
    for login, claims in [(support, {}), (support, {"client_id": "other"}), (other, {"client_id": "support"})]:
        shop.fails("22023", "update_session", "shop", login.id, {"sub": "ann"} | claims)
    shop.call("update_session", "shop", support.id, {"sub": "ann", "client_id": "support", "n": 1})
    shop.call("update_session", "shop", other.id, {"sub": "ann"})
    assert lengths(shop, support, other) == [timedelta(minutes=5), 30 * DAY]


def test_an_ending_outlasts_a_token_of_a_client_that_is_gone(shop: Database) -> None:
    login = log_in(shop, "web")
    configure(shop, "web", token_lifetime="10 days")
    with shop.connection.transaction(force_rollback=True):
        expiry = claims_of(shop.refresh(login).access)["exp"]
    configure(shop, "web", token_lifetime=None)
    shop.call("end_session", "shop", login.id)
    assert shop.one("SELECT expires_at FROM jwt._revoked_token").timestamp() >= expiry


def test_update_session_tests_the_rule_on_a_token_with_the_clients_lifetime(shop: Database) -> None:
    configure(shop, "web", token_lifetime="5 minutes")
    configure(shop, None, claim_rule="$.exp - $.iat <= 300")
    login = log_in(shop, "web")
    shop.call("update_session", "shop", login.id, {"sub": "ann", "client_id": "web", "n": 1})
    assert claims_of(shop.refresh(login).access)["n"] == 1


def used_ago(db: Database, client: str, age: timedelta) -> tuple[Login, Login]:
    """The used token of a session that was refreshed so long ago, and the current one."""
    used = log_in(db, client)
    current = db.refresh(used)
    db.run("UPDATE jwt._session SET refreshed_at = refreshed_at - %s WHERE id = %s", age, used.id)
    return used, current


# The app's window is two hours. These are that of the client `web`, and then the changes, each to a client or the app.
RAISES: dict[str, tuple[str | None, list[tuple[str | None, str | None]]]] = {
    "of the app": (None, [(None, "7 days")]),
    "of a new client": (None, [("web", "7 days")]),
    "of a client": ("2 hours", [("web", "7 days")]),
    "by a client's end": ("2 hours", [(None, "7 days"), ("web", None)]),
    "after a lowering": ("5 days", [("web", "2 hours"), ("web", "7 days")]),
}


@pytest.mark.parametrize("way", RAISES)
def test_a_raised_reuse_window_reaches_the_windows_that_are_open_and_reopens_none(shop: Database, way: str) -> None:
    own, changes = RAISES[way]
    configure(shop, None, refresh_reuse_window="2 hours")
    configure(shop, "web", refresh_reuse_window=own)
    configure(shop, "phone", refresh_reuse_window="30 days")
    closed, updated, honest, still_open = (used_ago(shop, "web", hours * HOUR) for hours in (3, 3, 3, 1))
    phone = used_ago(shop, "phone", 10 * DAY)
    for client, window in changes:
        configure(shop, client, refresh_reuse_window=window)
    shop.call("update_session", "shop", updated[0].id, {"sub": "ann", "client_id": "web"})
    assert [shop.try_refresh(used.refresh) for used, _ in (closed, updated)] == ["reused"] * 2
    assert [shop.refresh(used).refresh for used, _ in (still_open, phone)] == [still_open[1].refresh, phone[1].refresh]
    assert shop.refresh(honest[1]).refresh == shop.refresh(honest[1]).refresh

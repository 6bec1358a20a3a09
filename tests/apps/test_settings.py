"""jwt.configure and the view jwt.settings."""

import re
from datetime import timedelta
from typing import Any

import pytest

from tests.support.cluster import ROOT, Cluster
from tests.support.database import Database

# No default among them, and each as the view shows it.
CHOSEN: dict[str, Any] = {
    "issuer": "https://shöp.example",
    "issuer_aliases": ["old"],
    "audience": "api",
    "audience_aliases": ["", "app"],
    "claim_rule": '($."azp" == "web")',
    "algorithms": ["EdDSA", "HS256"],
    "rsa_bits": 3072,
    "token_lifetime": "1 hour 2 minutes 3 seconds 4 microseconds",
    "max_token_lifetime": "1 year 2 months 3 days",
    "leeway": "0 seconds",
    "rotation_interval": "1 month",
    "rotation_anchor": "0001-02-03 04:05:06.000007+00",
    "min_key_age": "100 years",
    "jwks_max_age": "1 minute",
    "jwks_stale_if_error": "1 day",
    "tenant_claim": "",
    "session_idle_timeout": "2 days",
    "session_lifetime": "3 days",
    "refresh_reuse_window": "30 days",
    "session_token_type": "at+jwt",
}
UNFIT: list[tuple[str, Any]] = [
    *(("issuer", value) for value in (1, True, ["a"], {}, "x" * 1025)),
    *(("issuer_aliases", value) for value in ("a", [None], [1], [["a"]], ["no issuer"])),
    *(("algorithms", value) for value in ("ES256", ["none"], ["ES256", "ES256"], [None])),
    *(("rsa_bits", value) for value in ("2048", 2048.5, 10**30, 1024)),
    *(("leeway", value) for value in (5, "soon", "", "-1 second", "11 minutes", "infinity", "99999999999 years")),
    *(("rotation_anchor", value) for value in (0, "2026-02-30", "infinity", "2026-01-01 00:00 Mars/Olympus")),
    *(("claim_rule", value) for value in (True, "", "$.a ==", "$.a == $b", '$.a like_regex "("')),
    *(("session_token_type", value) for value in ("", "a b", "é", "x" * 256, 1)),
    ("claim_rule", "$" + ".a" * 100_000),
    ("token_lifetme", "1 hour"),
    ("caches_until", "2026-01-01"),
    ("Issuer", "a"),
]


def settings_of(db: Database, app: str = "shop") -> dict[str, Any]:
    return dict(db.one("SELECT settings FROM jwt.settings WHERE app = %s AND client IS NULL", app))


def test_the_view_has_exactly_the_settings_that_the_reference_lists(shop: Database) -> None:
    tables = re.findall(r"^\| setting \| type .*?\n\n", (ROOT / "docs/reference.md").read_text(), re.M | re.S)
    assert set(re.findall(r"^\| `(\w+)`", "".join(tables), re.M)) == settings_of(shop).keys()


def test_configure_changes_what_is_named_and_null_gives_back_the_default(db: Database) -> None:
    db.call("create_app", "shop")
    defaults = settings_of(db)
    db.call("configure", "shop", CHOSEN)
    assert settings_of(db) == defaults | CHOSEN
    assert [name for name in CHOSEN if CHOSEN[name] == defaults[name]] == []
    assert db.one("SELECT tenant_claim, session_lifetime FROM jwt.apps") == (None, timedelta(days=3))
    assert db.column("SELECT algorithm FROM jwt.keys WHERE state = 'current' ORDER BY 1") == ["EdDSA", "HS256"]
    db.call("configure", "shop", {"leeway": None, "audience": ""})
    assert settings_of(db) == defaults | CHOSEN | {"leeway": "5 seconds", "audience": None}
    db.call("configure", "shop", dict.fromkeys(CHOSEN))
    assert settings_of(db) == defaults
    details = db.column("SELECT detail FROM jwt.events WHERE action = 'configure' AND kid IS NULL ORDER BY id")
    assert (set(details[0].split(", ")), details[1]) == (CHOSEN.keys(), "audience, leeway")


@pytest.mark.parametrize("style", ["postgres", "postgres_verbose", "sql_standard", "iso_8601"])
def test_the_view_can_be_passed_back_whatever_the_connections_styles(cluster: Cluster, style: str) -> None:
    with cluster.new_database("ENCODING LATIN1") as db:
        for app in ("shop", "blog"):
            db.create_app(app)
        db.call("configure", "shop", CHOSEN)
        chosen, events = settings_of(db), "SELECT count(*) FROM jwt.events WHERE app = 'shop'"
        before = db.one(events)
        db.run(f"SET IntervalStyle = {style}; SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Kathmandu'")
        db.run("SELECT jwt.configure(a.app, s.settings) FROM jwt.apps a, jwt.settings s WHERE s.app = 'shop'")
        assert (settings_of(db), settings_of(db, "blog"), db.one(events)) == (chosen, chosen, before)


def test_an_unfit_value_or_unknown_name_is_named_and_changes_nothing(shop: Database) -> None:
    before = settings_of(shop)
    for name, value in UNFIT:
        error = shop.fails("22023", "configure", "shop", {"audience": "changed", name: value})
        assert name in (error.message_primary or ""), (name, value)
    for whole in (None, "[]", "null", '"issuer"', {"issuer": "x" * 300_000}):
        assert "settings" in (shop.fails("22023", "configure", "shop", whole).message_primary or "")
    assert settings_of(shop) == before


def test_configuring_takes_admin_and_any_privilege_shows_the_settings(shop: Database) -> None:
    stranger, monitor, admin = shop.new_role(), shop.new_role("monitor"), shop.new_role("admin")
    monitor.fails("42501", "configure", "shop", {})
    admin.call("configure", "shop", {"issuer": "me"})
    assert settings_of(monitor)["issuer"] == "me"
    assert stranger.rows("SELECT * FROM jwt.settings") == stranger.table("_settings", "shop") == []


def test_a_configure_that_is_worked_out_from_an_old_snapshot_loses_no_change(shop: Database) -> None:
    late = shop.another()
    late.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
    stale = settings_of(late)
    shop.call("configure", "shop", {"issuer": "me"})
    late.fails("40001", "configure", "shop", stale | {"audience": "api"})
    assert settings_of(shop) == stale | {"issuer": "me"}


def test_a_later_setting_is_stored_only_while_it_differs_from_its_default(shop: Database) -> None:
    stored = "SELECT later_settings FROM jwt._app"
    shop.run('SELECT jwt.configure(app, settings || \'{"issuer": "me"}\') FROM jwt.settings')
    assert shop.one(stored) == {}
    shop.call("configure", "shop", {"session_token_type": "at+jwt"})
    assert shop.one(stored) == {"session_token_type": "at+jwt"}
    shop.call("configure", "shop", {"session_token_type": None})
    assert shop.one(stored) == {}


def test_a_stored_setting_that_the_library_does_not_know_is_named_and_never_ignored(shop: Database) -> None:
    token = shop.sign()
    shop.run("""UPDATE jwt._app SET later_settings = '{"from_the_future": true}'""")
    error = shop.fails("55000", "verify", "shop", token)
    assert '"from_the_future"' in (error.message_primary or "")
    assert "newer" in (error.message_hint or "")

"""What the functions in docs/sessions.md must refuse, called by the role that serves requests."""

import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pytest

from tests.support.cluster import ROOT, Cluster
from tests.support.database import Login, failure, wait_for
from tests.support.docs import add_migrator, run_examples
from tests.support.tokens import claims_of


class Site:
    """The database as the page leaves it, in which Sue and Sam are support staff and every password is `pw`."""

    def __init__(self, cluster: Cluster) -> None:
        self.db = cluster.connect()
        run_examples(ROOT / "docs/sessions.md", cluster, user=add_migrator(cluster))
        self.db.run("""
            INSERT INTO auth.users VALUES ('sue', 'support'), ('sam', 'support');
            UPDATE auth.users SET password_hash = crypt('pw', gen_salt('bf', 4))""")
        self.web = self.db.another(options="-c role=web")

    def log_in(self, name: str) -> Login:
        return Login(*self.web.one("SELECT * FROM api.login(%s, 'pw', NULL)", name))

    def call(self, token: str, sql: str, *parameters: Any, schema: str = "api") -> list[Any]:
        with self.web.connection.transaction():
            self.web.call("authenticate", "shop", token)
            return self.web.rows(f"SELECT * FROM {schema}.{sql}", *parameters)

    def new_key(self, login: Login, scopes: str = "{orders:read}") -> str:
        return str(self.call(login.access, "create_my_api_key('shop', 'x', %s)", scopes, schema="jwt")[0][1])

    def refuses_devices(self, token: str, session: Login) -> None:
        failure("42501", lambda: self.call(token, "my_sessions('shop')", schema="jwt"))
        failure("42501", lambda: self.call(token, "end_my_session('shop', %s)", session.id, schema="jwt"))
        assert self.web.reason(session.access) is None


@pytest.fixture
def site(new_cluster: Callable[[], Cluster]) -> Site:
    return Site(new_cluster().init().start())


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE auth.users SET disabled = true WHERE id = 'bob'; UPDATE auth.users SET disabled = false",
        "UPDATE auth.users SET password_hash = 'another' WHERE id = 'bob'",
        "UPDATE auth.users SET id = 'rob' WHERE id = 'bob'; INSERT INTO auth.users VALUES ('bob', 'member')",
        "DELETE FROM auth.users WHERE id = 'bob'; INSERT INTO auth.users VALUES ('bob', 'member')",
    ],
    ids=["disabled", "password", "renamed", "deleted"],
)
def test_a_user_who_is_shut_out_loses_every_session_api_key_and_token_for_good(site: Site, change: str) -> None:
    bob, signed, sue = site.log_in("bob"), site.db.sign({"sub": "bob"}), site.log_in("sue")
    key = site.new_key(bob)
    site.db.run(change)
    assert site.web.key_reason(key) == "revoked"
    assert [site.web.reason(token) for token in (bob.access, signed, sue.access)] == ["revoked", "revoked", None]
    assert site.web.try_refresh(bob.refresh) == "revoked"


def test_no_login_picks_any_client_or_admits_a_disabled_user(site: Site) -> None:
    for arguments in (("bob", "pw", "support"), ("bob", "pw", None), ("bob", None, "web"), (None, "pw", "web")):
        assert site.web.rows("SELECT * FROM api.login(%s, %s, NULL, %s)", *arguments) == []
    site.db.run("UPDATE auth.users SET password_hash = crypt(repeat('x', 72), gen_salt('bf', 4)) WHERE id = 'sue'")
    assert [len(site.web.rows("SELECT * FROM api.login('sue', %s, NULL)", "x" * n)) for n in (72, 73)] == [1, 0]
    site.db.run("UPDATE auth.users SET disabled = true WHERE id = 'bob'")
    assert site.web.rows("SELECT * FROM api.login('bob', 'pw', NULL)") == []
    site.web.sql_fails("42501", "SELECT auth.claims_for('{}')")


def test_a_user_who_leaves_an_organisation_loses_its_claim_at_once(site: Site) -> None:
    ann = site.log_in("ann")
    site.call(ann.access, "switch_to('acme')")
    ann = site.web.refresh(ann)
    assert claims_of(ann.access)["orgId"] == "acme"
    site.db.run("DELETE FROM auth.members")
    assert site.web.reason(ann.access) == "revoked"
    assert "orgId" not in claims_of(site.web.refresh(ann).access)


def test_a_key_stays_in_its_organisation_follows_the_role_and_is_denied_when_its_owner_leaves(site: Site) -> None:
    site.db.run(
        "UPDATE auth.users SET role = 'admin' WHERE id = 'ann'; INSERT INTO auth.members VALUES ('ann', 'globex')"
    )
    ann = site.log_in("ann")
    in_none = site.new_key(ann)
    site.call(ann.access, "switch_to('acme')")
    ann = site.web.refresh(ann)
    in_acme = site.new_key(ann, "{orders:read,orders:write}")
    site.call(ann.access, "switch_to('globex')")

    def rights(key: str) -> tuple[str | None, str]:
        claims = site.web.call("authenticate", "shop", key)
        return claims.get("orgId"), claims["scope"]

    assert [rights(in_none), rights(in_acme)] == [(None, "orders:read"), ("acme", "orders:read orders:write")]
    site.db.run("UPDATE auth.users SET role = 'member' WHERE id = 'ann'")
    assert rights(in_acme) == ("acme", "orders:read")
    site.db.run("DELETE FROM auth.members WHERE org = 'acme'")
    assert (site.web.key_reason(in_acme), rights(in_none)) == ("denied", (None, "orders:read"))


def test_only_support_impersonates_only_members_and_no_longer_than_its_own_session(site: Site) -> None:
    sue = site.log_in("sue")
    ((as_bob, refresh_token),) = site.call(sue.access, "impersonate('bob')")
    for token, name in [(site.log_in("ann").access, "bob"), (sue.access, "sam"), (as_bob, "ann")]:
        failure("42501", lambda token=token, name=name: site.call(token, "impersonate(%s)", name))
    site.web.sql_fails("42501", "SELECT api.impersonate('bob')")
    site.db.run("INSERT INTO auth.codes VALUES ('bob', '1', 'infinity')")
    assert site.call(as_bob, "step_up('1')") == []
    site.refuses_devices(as_bob, site.log_in("bob"))
    site.db.run("UPDATE auth.users SET role = role")
    assert site.web.reason(as_bob) is None
    again = site.web.try_refresh(refresh_token)
    assert isinstance(again, Login)
    assert again.expires_in == 60
    site.db.call("revoke_subject", "shop", "sue")
    assert site.web.try_refresh(again.refresh) == "denied"


def test_a_second_factor_has_one_try_and_a_deadline(site: Site) -> None:
    bob = site.log_in("bob")
    for deadline, tries in [("infinity", ["2", "1"]), ("infinity", [None]), ("-infinity", ["1"])]:
        site.db.run("INSERT INTO auth.codes VALUES ('bob', '1', %s)", deadline)
        assert site.web.rows("SELECT * FROM api.step_up('1')") == []
        assert [site.call(bob.access, "step_up(%s)", code) for code in tries] == [[]] * len(tries)
    site.db.run("INSERT INTO auth.codes VALUES ('bob', '1', 'infinity')")
    assert claims_of(site.call(bob.access, "step_up('1')")[0][1])["amr"] == ["pwd", "otp"]


@pytest.mark.parametrize("change", ["role = 'admin' WHERE id = 'bob'", "role = 'member' WHERE id = 'sue'"])
def test_an_impersonation_that_a_changes_snapshot_missed_gets_no_more_tokens(site: Site, change: str) -> None:
    sue = site.log_in("sue")
    site.db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT")
    ((_, refresh_token),) = site.call(sue.access, "impersonate('bob')")
    site.db.run(f"UPDATE auth.users SET {change}; COMMIT")
    assert site.web.try_refresh(refresh_token) == "denied"


def test_a_failed_login_does_the_same_work_whether_or_not_the_account_exists(site: Site) -> None:
    site.db.run("""
        UPDATE auth.users SET password_hash = crypt('pw', gen_salt('bf', 10)), disabled = id = 'sam';
        UPDATE auth.users SET password_hash = NULL WHERE id = 'bob';
        ALTER FUNCTION crypt RENAME TO real_crypt;
        CREATE FUNCTION crypt(password text, salt text) RETURNS text LANGUAGE plpgsql AS $$
            BEGIN RAISE NOTICE 'hashed with %', left(salt, 7); RETURN public.real_crypt(password, salt); END $$""")
    for name in ("ann", "nobody", "bob", "sam"):
        web = site.web.another()
        with web.connection.transaction():
            assert web.rows("SELECT * FROM api.login(%s, 'a guess', NULL)", name) == []
            # A row lock would make the commit wait for the disk.
            assert (web.notices, web.one("SELECT pg_current_xact_id_if_assigned()")) == (["hashed with $2a$10$"], None)


def test_a_login_waits_for_a_change_of_password_and_then_fails(site: Site) -> None:
    site.db.run("BEGIN; UPDATE auth.users SET password_hash = crypt('new', gen_salt('bf', 4)) WHERE id = 'bob'")
    with ThreadPoolExecutor(1) as pool:
        login = pool.submit(site.web.rows, "SELECT * FROM api.login('bob', 'pw', NULL)")
        site.db.another().wait_until_blocked(site.web)
        site.db.run("COMMIT")
        assert login.result() == []


@pytest.fixture
def program(site: Site, monkeypatch: pytest.MonkeyPatch) -> Iterator[dict[str, Any]]:
    """The names that the page's Python defines. Bob and Sam have Argon2 hashes of `pw`."""
    (code,) = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs/sessions.md").read_text(), re.MULTILINE | re.DOTALL)
    for name, value in {"PGHOST": site.db.options["host"], "PGPORT": "5432", "PGDATABASE": "postgres"}.items():
        monkeypatch.setenv(name, value)
    names: dict[str, Any] = {}
    exec(code, names)
    with names["pool"]:
        site.db.run("UPDATE auth.users SET password_hash = %s WHERE id IN ('bob', 'sam')", names["hasher"].hash("pw"))
        yield names


def test_the_argon2_login_takes_only_the_right_password_and_only_its_role_starts_sessions(
    site: Site, program: dict[str, Any]
) -> None:
    site.db.run(
        "UPDATE auth.users SET disabled = true WHERE id = 'sam'; INSERT INTO auth.users VALUES ('new', 'member')"
    )
    bob = Login(*program["log_in"]("bob", "pw", {"name": "laptop"}))
    assert site.call(bob.access, "my_sessions('shop')", schema="jwt")[0][:2] == (bob.id, {"name": "laptop"})
    # The empty password is the decoy's. Sue's hash is bcrypt's.
    for name, password in [("bob", "pw2"), ("bob", ""), ("nobody", ""), ("new", ""), ("sam", "pw"), ("sue", "pw")]:
        assert program["log_in"](name, password, {}) is None
    site.web.sql_fails("42501", "SELECT auth.start_session('bob', '', NULL)")
    site.web.sql_fails("42501", "SELECT password_hash FROM auth.users")
    site.db.another(user="logins").fails("42501", "sign", "shop")


def test_the_argon2_login_waits_for_a_change_of_password_and_then_fails(site: Site, program: dict[str, Any]) -> None:
    site.db.run("BEGIN; UPDATE auth.users SET password_hash = 'another' WHERE id = 'bob'")
    watcher = site.db.another()
    with ThreadPoolExecutor(1) as pool:
        login = pool.submit(program["log_in"], "bob", "pw", {})
        wait_for(
            lambda: watcher.rows("SELECT 1 FROM pg_stat_activity WHERE usename = 'logins' AND wait_event_type = 'Lock'")
        )
        site.db.run("COMMIT")
        assert login.result() is None


def test_an_api_key_or_a_signed_token_cannot_use_the_functions_that_are_for_a_session(site: Site) -> None:
    sue = site.log_in("sue")
    site.db.run(
        "INSERT INTO auth.codes VALUES ('sue', '1', 'infinity'); INSERT INTO auth.members VALUES ('sue', 'acme')"
    )
    for token in (site.new_key(sue), site.db.sign({"sub": "sue", "scope": "orders:read"})):
        assert site.call(token, "step_up('1')") == []
        site.refuses_devices(token, sue)
        failure("28000", lambda token=token: site.call(token, "impersonate('bob')"))
        site.call(token, "switch_to('acme')")
        assert "orgId" not in site.web.call("authenticate", "shop", token)
    assert "orgId" not in claims_of(site.web.refresh(sue).access)


def test_with_no_claims_function_a_user_gets_no_organisation_by_asking(site: Site) -> None:
    site.db.call("configure", "shop", {"claims_function": None})
    bob = site.log_in("bob")
    site.call(bob.access, "switch_to('acme')")
    assert "orgId" not in claims_of(site.web.refresh(bob).access)

"""What the functions in docs/sessions.md must refuse, called by the role that serves requests."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pytest

from tests.support.cluster import ROOT, Cluster
from tests.support.database import Login, failure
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

    def call(self, token: str, sql: str, *parameters: Any) -> list[Any]:
        with self.web.connection.transaction():
            self.web.call("authenticate", "shop", token)
            return self.web.rows(f"SELECT * FROM api.{sql}", *parameters)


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
def test_a_user_who_is_shut_out_loses_every_session_and_api_token_for_good(site: Site, change: str) -> None:
    bob, api_token, sue = site.log_in("bob"), site.db.sign({"sub": "bob"}), site.log_in("sue")
    site.db.run(change)
    assert [site.web.reason(token) for token in (bob.access, api_token, sue.access)] == ["revoked", "revoked", None]
    assert site.web.try_refresh(bob.refresh) == "revoked"


def test_no_login_picks_any_client_or_admits_a_disabled_user(site: Site) -> None:
    for arguments in (("bob", "pw", "support"), ("bob", "pw", None), ("bob", None, "web"), (None, "pw", "web")):
        assert site.web.rows("SELECT * FROM api.login(%s, %s, NULL, %s)", *arguments) == []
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


def test_only_support_impersonates_only_members_and_no_longer_than_its_own_session(site: Site) -> None:
    sue = site.log_in("sue")
    ((as_bob, refresh_token),) = site.call(sue.access, "impersonate('bob')")
    for token, name in [(site.log_in("ann").access, "bob"), (sue.access, "sam"), (as_bob, "ann")]:
        failure("42501", lambda token=token, name=name: site.call(token, "impersonate(%s)", name))
    site.web.sql_fails("42501", "SELECT api.impersonate('bob')")
    site.db.run("INSERT INTO auth.codes VALUES ('bob', '1', 'infinity')")
    assert site.call(as_bob, "step_up('1')") == []
    assert site.call(as_bob, "log_out_device(%s)", site.log_in("bob").id) == [(False,)]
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


def test_an_api_token_cannot_use_the_functions_that_are_for_a_session(site: Site) -> None:
    sue, token = site.log_in("sue"), site.db.sign({"sub": "sue", "scope": "orders:read"})
    site.db.run("INSERT INTO auth.codes VALUES ('sue', '1', 'infinity')")
    assert [site.call(token, call) for call in ("my_devices()", "step_up('1')")] == [[], []]
    assert site.call(token, "log_out_device(%s)", sue.id) == [(False,)]
    failure("28000", lambda: site.call(token, "impersonate('bob')"))


def test_with_no_claims_function_a_user_gets_no_organisation_by_asking(site: Site) -> None:
    site.db.call("configure", "shop", {"claims_function": None})
    bob = site.log_in("bob")
    site.call(bob.access, "switch_to('acme')")
    assert "orgId" not in claims_of(site.web.refresh(bob).access)

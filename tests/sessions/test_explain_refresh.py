"""jwt.explain, for a refresh token."""

from collections.abc import Callable

from tests.support.cluster import Cluster
from tests.support.database import Database


def outcome(db: Database, token: str) -> tuple[list[bool | None], str]:
    rows = db.table("explain", "shop", token)
    assert token[6:30] not in str(rows)
    return [ok for _, ok, _ in rows], "\n".join(detail for *_, detail in rows)


def test_inspect_is_told_what_a_refresh_would_do_and_nothing_is_used_up(shop: Database) -> None:
    support = shop.new_role("inspect")
    oldest = shop.login()
    parent = shop.refresh(oldest)
    current = shop.refresh(parent)
    rows = "SELECT s::text FROM jwt._session s UNION ALL SELECT e::text FROM jwt._event e"
    before = shop.rows(rows)
    for login, oks, phrase in (
        (current, [True, True, True], 'is live, for subject "ann", and runs out in 29 days'),
        (parent, [True, True, True], "works again within refresh_reuse_window"),
        (oldest, [True, True, False], "using it now would end the session (reason: reused)"),
    ):
        found, text = outcome(support, login.refresh)
        assert (found, phrase in text) == (oks, True)
    assert shop.rows(rows) == before

    assert shop.try_refresh(oldest.refresh) == "reused"
    for _ in range(2):
        found, text = outcome(support, current.refresh)
        assert (found, "because a refresh token was used twice" in text) == ([True, False, None], True)
        shop.table("rotate", "shop")
    shop.call("erase_subject", "shop", "ann")
    assert "gave the token out, but has no record" in outcome(support, current.refresh)[1]


def test_a_session_that_ran_out_and_another_apps_are_named_as_such(shop: Database) -> None:
    shop.create_app("blog")
    run_out, of_blog = shop.login(), shop.login(app="blog")
    shop.run("UPDATE jwt._session SET expires_at = now() WHERE id = %s", run_out.id)
    assert "within session_idle_timeout (reason: expired)" in outcome(shop, run_out.refresh)[1]
    assert 'belongs to app "blog" (reason: unknown_session)' in outcome(shop, of_blog.refresh)[1]
    assert "blog" not in outcome(shop.new_role("inspect"), of_blog.refresh)[1]


def test_without_inspect_every_refresh_token_gets_the_same_answer(shop: Database) -> None:
    shop.create_app("blog")
    used, ended, of_blog = shop.login(), shop.login(), shop.login(app="blog")
    current = shop.refresh(shop.refresh(used))
    shop.call("logout", "shop", ended.refresh)
    for role in (shop.new_role(), shop.new_role("monitor", "rotate"), shop.new_role("admin", app="blog")):
        answers = {str(role.table("explain", "shop", login.refresh)) for login in (current, used, ended, of_blog)}
        assert answers == {
            "[('format', None, 'this is a refresh token, which cannot serve as an access token; "
            "only a role with the inspect privilege is told more')]"
        }


def test_it_works_on_a_standby_and_takes_no_transaction_id(new_cluster: Callable[[], Cluster]) -> None:
    primary = new_cluster().init().start()
    with primary.new_database() as db:
        db.create_app()
        live, ended, user = db.login(), db.login(), db.new_role().user
        db.call("logout", "shop", ended.refresh)
        standby = str(new_cluster().follow(primary).start().home)
        for reader in (db, db.another(host=standby), db.another(host=standby, user=user)):
            with reader.connection.transaction():
                for token in (None, live.access, live.refresh, ended.access, ended.refresh):
                    assert reader.table("explain", "shop", token)
                assert reader.one("SELECT pg_current_xact_id_if_assigned()") is None

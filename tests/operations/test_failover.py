"""Sessions that a promoted standby has never heard of."""

import base64
import hashlib
import os
import uuid
from collections.abc import Callable

from tests.support.cluster import Cluster
from tests.support.database import Database, Login

ENTRIES = "SELECT count(*) FROM jwt._revoked_token"


def made_up_token(session: uuid.UUID, shared: bytes | None = None) -> str:
    """A refresh token with a good checksum, which anyone can make."""
    body = session.bytes + (shared or os.urandom(32)) + os.urandom(32)
    return "pgrt1_" + base64.urlsafe_b64encode(body + hashlib.sha256(b"check" + body).digest()[:4]).decode()


def lost_login(db: Database, app: str = "shop") -> Login:
    with db.connection.transaction(force_rollback=True):
        return db.login(app=app)


def test_logout_and_end_session_refuse_the_tokens_of_a_session_that_a_failover_has_lost(
    new_cluster: Callable[[], Cluster],
) -> None:
    first = new_cluster().init().start()
    with first.new_database() as primary:
        primary.create_app()
        web, support = primary.new_role(), primary.new_role("revoke")
        second = new_cluster().follow(first)
        one, other, untouched = primary.refresh(primary.login()), primary.login(), primary.login()
        first.stop()
        second.start().run("pg_ctl", "-D", second.data, "-w", "promote")
        web, support = (role.another(host=str(second.home)) for role in (web, support))

        assert [web.reason(login.access) for login in (one, other)] == [None, None]
        with web.connection.transaction():
            web.call("authenticate", "shop", one.access)
            assert web.call("logout", "shop", one.refresh) is False
            assert web.call("claim", "shop", "sub") == "ann"
        assert support.call("end_session", "shop", other.id) is False
        primary.another(host=str(second.home)).table("rotate", "shop")
        assert [web.reason(login.access) for login in (one, other, untouched)] == ["revoked", "revoked", None]


def test_a_role_can_neither_log_out_a_session_whose_id_it_has_seen_nor_fill_the_table(shop: Database) -> None:
    shop.create_app("blog")
    victim, live, own, of_blog = lost_login(shop), shop.login(), lost_login(shop), lost_login(shop, "blog")
    own_secret = base64.urlsafe_b64decode(own.refresh.removeprefix("pgrt1_"))[16:48]
    web = shop.new_role()
    for token in (
        made_up_token(victim.id),
        made_up_token(victim.id, own_secret),
        made_up_token(live.id),
        of_blog.refresh,
    ):
        assert web.call("logout", "shop", token) is False
    shop.call("end_session", "shop", uuid.uuid4())
    assert (shop.one(ENTRIES), shop.reason(victim.access), shop.reason(live.access)) == (0, None, None)

    for token in (made_up_token(own.id, own_secret), own.refresh, own.refresh):
        web.call("logout", "shop", token)
        assert (shop.one(ENTRIES), shop.reason(own.access)) == (1, "revoked")


def test_a_login_that_has_yet_to_commit_is_not_taken_for_lost(shop: Database) -> None:
    other = shop.another()
    with shop.connection.transaction():
        login = shop.login()
        assert other.call("logout", "shop", login.refresh) is other.call("end_session", "shop", login.id) is False
    assert shop.reason(shop.refresh(login).access) is None


def test_an_updated_app_knows_its_lost_sessions_from_its_first_rotate(cluster: Cluster) -> None:
    with cluster.new_database(version="0.3.0") as db:
        db.create_app()
        for command, reason in (
            ("SELECT jwt.rotate('shop')", None),
            ("ALTER EXTENSION pg_jwt_keys UPDATE", None),
            ("SELECT jwt.rotate('shop')", "revoked"),
        ):
            db.run(command)
            login = lost_login(db)
            db.call("logout", "shop", login.refresh)
            assert db.reason(login.access) == reason

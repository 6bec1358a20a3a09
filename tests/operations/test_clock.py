"""A server whose clock is wrong for a while."""

from collections.abc import Iterator

import pytest

from tests.support.cluster import Cluster
from tests.support.database import Database
from tests.support.tokens import header_of


@pytest.fixture(scope="module")
def server() -> Iterator[Cluster]:
    with Cluster() as cluster:
        yield cluster.init().with_movable_clock().start()


@pytest.fixture
def app(server: Cluster) -> Iterator[Database]:
    server.set_clock("+0")
    with server.new_database() as db:
        db.create_app()
        yield db


@pytest.mark.parametrize("function", ["revoke_access_tokens", "revoke_subject"])
@pytest.mark.parametrize("step", ["-2", "-1h", "-365d"])
def test_a_revocation_covers_a_sessions_tokens_from_before_the_clock_stepped_back(
    server: Cluster, app: Database, function: str, step: str
) -> None:
    first = app.login()
    server.set_clock(step)
    # This one is dated earlier than the first, which must not be forgotten for it.
    second = app.refresh(first)
    app.call(function, "shop", "ann")
    later = app.login()
    assert (app.reason(second.access), app.reason(later.access)) == ("revoked", None)
    server.set_clock("+0")
    assert app.reason(first.access) == "revoked"


@pytest.mark.parametrize("function", ["revoke_access_tokens", "revoke_subject"])
def test_tokens_and_revocations_keep_their_order_while_the_clock_is_behind_the_last_revocation(
    server: Cluster, app: Database, function: str
) -> None:
    app.call(function, "shop", "ann")
    server.set_clock("-1h")
    for _ in range(3):
        login = app.refresh(app.login())
        assert app.reason(login.access) is None
        app.call("revoke_access_tokens", "shop", "ann")
        assert app.reason(login.access) == "revoked"


def test_a_sessions_token_has_no_extra_header_while_the_clock_is_right(app: Database) -> None:
    login = app.login()
    app.call("revoke_access_tokens", "shop", "ann")
    assert set(header_of(app.refresh(login).access)) == {"alg", "kid", "typ"}


def test_revoke_subject_misses_a_signed_token_that_is_dated_after_the_clock(server: Cluster, app: Database) -> None:
    """The manual states this limit, and that a second call mends it."""
    token = app.sign({"sub": "ann"})
    server.set_clock("-4")
    app.call("revoke_subject", "shop", "ann")
    server.set_clock("+0")
    assert app.reason(token) is None
    app.call("revoke_subject", "shop", "ann")
    assert app.reason(token) == "revoked"

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.support")

from tests.support.cluster import HAS_CRON, Cluster  # noqa: E402
from tests.support.database import Database  # noqa: E402
from tests.support.key_files import key_files  # noqa: E402


@pytest.fixture(scope="session")
def cluster() -> Iterator[Cluster]:
    """Shared by the tests that need nothing special of a server."""
    with Cluster() as shared:
        yield shared.init().start()


@pytest.fixture
def db(cluster: Cluster) -> Iterator[Database]:
    """A superuser's connection to a new database with the extension."""
    with cluster.new_database() as database:
        yield database
    with cluster.connect() as admin:
        admin.run(f"DROP DATABASE {database.name} WITH (FORCE)")


@pytest.fixture
def shop(db: Database) -> Database:
    """The same, with an app named shop."""
    db.create_app()
    return db


@pytest.fixture
def new_cluster() -> Iterator[Callable[..., Cluster]]:
    """Makes clusters of the test's own, which it has yet to initialise and start."""
    with ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(Cluster(*arguments))


@pytest.fixture
def cron_cluster(new_cluster: Callable[[], Cluster]) -> Cluster:
    if not HAS_CRON:
        pytest.skip("this server has no pg_cron")
    return new_cluster().init().start_with_cron()


@pytest.fixture(scope="session")
def files() -> Path:
    return key_files()

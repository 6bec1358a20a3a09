"""No secret or token in a statement reaches the server log by way of a parallel worker."""

import pytest

from tests.support.cluster import Cluster
from tests.support.database import Database, unique


def test_a_statement_that_has_a_key_starts_no_worker_that_could_log_it(cluster: Cluster, db: Database) -> None:
    db.run(f"SET {db.parallel_setting} = on")
    assert "Gather" in str(db.column("EXPLAIN SELECT jwt.verify('shop', 'x')"))
    for call in ("sign_with('{{}}', {})", "verify_with('a.b.c', {})"):
        for kind in ("text", "bytea"):
            secret = unique("secret")
            sql = "SELECT jwt." + call.format(f"'{secret}'::{kind}")
            assert "Gather" not in str(db.column(f"EXPLAIN {sql}"))
            db.sql_fails("22023", sql)
            assert secret not in cluster.logged()


@pytest.mark.parametrize("wrapping", ["SELECT {}", "DO $$ BEGIN PERFORM {}; END $$"])
def test_an_error_in_a_worker_keeps_the_statement_out_of_its_leaders_log(
    cluster: Cluster, shop: Database, wrapping: str
) -> None:
    token, db = shop.sign({"exp": 1}), shop.another()
    db.run(f"SET {db.parallel_setting} = on")
    error = db.sql_fails("28000", wrapping.format(f"jwt.verify('shop', '{token}')"))
    assert "parallel worker" in (error.context or "")
    assert token not in cluster.logged()
    innocent = unique("innocent")
    db.sql_fails("22012", f"SELECT 1 / 0 AS {innocent}")
    assert innocent in cluster.logged()

"""Promise 3 under load and maintenance. `make stress` runs this for longer, and with a standby."""

import os
from collections.abc import Callable

from tests.support.cluster import Cluster
from tests.support.database import wait_for
from tests.support.stress import Stress

SECONDS = float(os.environ.get("STRESS_SECONDS", "30"))
SEED = int(os.environ.get("STRESS_SEED", "1"))
# A commit returns once the standby has replayed it, so the oracle holds there too.
IN_STEP = {"hot_standby_feedback": "on", "max_standby_streaming_delay": -1, "synchronous_commit": "remote_apply"}


def test_no_check_is_wrong_while_other_connections_change_and_maintain_everything(
    new_cluster: Callable[[], Cluster],
) -> None:
    clusters = [new_cluster().init().start(IN_STEP)]
    with clusters[0].new_database() as db:
        standby = None
        if os.environ.get("STRESS_STANDBY"):
            clusters.append(new_cluster().follow(clusters[0]).start())
            standby = db.another(host=str(clusters[1].home))
            db.run("ALTER SYSTEM SET synchronous_standby_names = '*'")
            db.run("SELECT pg_reload_conf()")
            wait_for(lambda: db.column("SELECT sync_state FROM pg_stat_replication") == ["sync"])
        stress = Stress(clusters[0], db)
        stress.run(SECONDS, SEED, standby)
    print(f"\nseed {SEED}, {SECONDS:.0f} seconds:", dict(sorted(stress.counts.items())))
    assert min(stress.counts[result] for result in ("accepted", "revoked", "key_revoked")) > 100
    assert stress.consumed
    assert not any("terminated by signal" in cluster.log.read_text() for cluster in clusters)

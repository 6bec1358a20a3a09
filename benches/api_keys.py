"""API keys and token exchange."""

from collections.abc import Iterator
from functools import partial

from benches.common import ACCESS_TOKEN, CLAIMS, Result, at_most, create_app, fill, medians, per_row
from benches.policies import REQUEST, guard, take_turns
from tests.support.cluster import Cluster
from tests.support.database import Database, wait_for
from tests.support.users import define

API_KEY = f"(SELECT api_key FROM jwt.create_api_key('shop', {CLAIMS}, 'bench'))"
# A pool's connections live for long. So each first presents some credentials once, and then waits for the others.
WARM_UP = r"""
\if :is_warm = 0
SELECT count(shop.jwt_authenticate({column})) FROM users WHERE n <= 1000;
SELECT pg_advisory_xact_lock_shared(1);
\set is_warm 1
\endif"""
CONNECTIONS = 4


def requests(cluster: Cluster) -> Iterator[Result]:
    for users, has_function in ((1000, False), (1000, True), (10_000, False)):
        with cluster.new_database() as db:
            tps = throughput(cluster, db, users, has_function)
        share = tps["api_key"] / tps["token"]
        work = f"pgbench, RS256, {users:,} API keys in turn{', with a claims function' * has_function}, against tokens"
        measured = f"{tps['api_key']:.0f} / {tps['token']:.0f} tps = {share:.0%}"
        yield Result(work, measured) if has_function else Result(work, measured, "at least 85%", share >= 0.85)


def throughput(cluster: Cluster, db: Database, users: int, has_function: bool) -> dict[str, float]:
    user = create_app(db, "RS256", revocations=5000)
    db.run(f"CREATE TABLE users AS SELECT n, {ACCESS_TOKEN} AS token, {API_KEY} FROM generate_series(1, %s) n", users)
    db.run("SELECT count(shop.jwt_verify(token)) FROM users")
    db.run("ALTER TABLE users ADD PRIMARY KEY (n); GRANT SELECT ON users TO PUBLIC; CREATE SCHEMA auth; ANALYZE users")
    if has_function:
        of_user = (
            "SELECT claims || jsonb_build_object('n', n) FROM public.users WHERE n = substr(claims ->> 'sub', 6)::int"
        )
        define(db, f"BEGIN RETURN ({of_user}); END", "LANGUAGE plpgsql STABLE")
        db.call("configure", "shop", {"claims_function": "auth.claims_for"})
    commands = {}
    for column in ("api_key", "token"):
        guard(db, column, users, "org_id = shop.jwt_claim_uuid('orgId')")
        db.run(f"CREATE UNIQUE INDEX ON shop.{column} (id); GRANT UPDATE ON shop.{column} TO PUBLIC")
        script = (WARM_UP + REQUEST).format(
            column=column, users=users, first=f"shop.jwt_authenticate({column})", table=column
        )
        options = f"-n -c {CONNECTIONS} -T 20 -M prepared -D is_warm=0 -U {user.user}".split()
        commands[column] = [
            str(cluster.bindir / "pgbench"),
            *options,
            "-f",
            str(cluster.write_private(column, script)),
            db.name,
        ]

    def warm_up() -> None:
        wait_for(lambda: db.one("SELECT count(*) FROM pg_locks WHERE NOT granted") == CONNECTIONS * len(commands))
        db.run("SELECT pg_advisory_unlock(1)")

    db.run("SELECT pg_advisory_lock(1)")
    return take_turns(commands, cluster.env, warm_up)


def among_many(cluster: Cluster) -> Iterator[Result]:
    """The same thousand keys are in use on both sides. The others are copies of their rows."""
    with cluster.new_database() as few, cluster.new_database() as many:
        for db in (few, many):
            create_app(db, "HS256")
            fill(db, "keys", API_KEY, 1000)
        many.run("""
            INSERT INTO jwt._api_key (last_used_at, app_id, id, hash, created_at, ends_at, subject, name, hint, claims)
            SELECT last_used_at, app_id, gen_random_uuid(), gen_random_uuid(), created_at, ends_at, subject || n,
                name, hint, claims FROM jwt._api_key, generate_series(1, 999) n""")
        call = "shop.jwt_authenticate(value)"
        times = medians(21, {db.name: partial(per_row, db, call, "keys") for db in (few, many)})
        yield at_most("an API key among a million, against a thousand", times[many.name], times[few.name], "µs", 1.2)


def exchanges(cluster: Cluster) -> Iterator[Result]:
    calls = {
        "exchange": "(SELECT access_token FROM jwt.exchange('shop', value, 'billing', '{orders:read}'))",
        "both": "shop.jwt_sign(shop.jwt_verify(value) - '{sid,jti,exp}'::text[])",
    }

    def of_new_tokens(user: Database, call: str) -> float:
        fill(user, "tokens", ACCESS_TOKEN, 100)
        return per_row(user, call, "tokens")

    for algorithm in ("RS256", "ES256", "HS256"):
        with cluster.new_database() as db:
            user = create_app(db, algorithm)
            db.call("configure", "shop", {"exchange_audiences": ["billing"]})
            times = medians(15, {name: partial(of_new_tokens, user, call) for name, call in calls.items()})
            yield at_most(
                f"{algorithm} exchange, against a verify and a sign", times["exchange"], times["both"], "µs", 1.2
            )

"""The stress test's races of API keys and exchanges. Each step sets up a user of its own, and judges the outcome."""

import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import psycopg

from tests.support.database import Database, unique
from tests.support.tokens import claims_of

# Other actors revoke signing keys at any time.
REFUSALS = {"revoked", "key_revoked"}


def race(db: Database, rng: random.Random, work: Callable[[Database], str], change: Callable[[], object]) -> list[str]:
    """Does the work again and again in another connection while the change commits, and gives what it made."""
    made: list[str] = []
    is_over = Event()

    def repeat(client: Database) -> None:
        while not is_over.is_set():
            try:
                made.append(work(client))
            except (psycopg.errors.InvalidAuthorizationSpecification, psycopg.errors.InsufficientPrivilege):
                return

    with ThreadPoolExecutor(1) as pool, db.another() as client:
        working = pool.submit(repeat, client)
        try:
            time.sleep(rng.random() / 50)
            with db.connection.transaction():
                change()
                time.sleep(rng.random() / 100)
        finally:
            is_over.set()
        working.result()
    return made


def reasons(db: Database, tokens: list[str], **options: str) -> set[str | None]:
    return {db.call("try_verify", "shop", token, **options)[1] for token in tokens}


def key_against_revocation(db: Database, rng: random.Random) -> None:
    """A user keeps making keys while they, or their tenant, are revoked. No key may be left."""
    user, tenant = unique("user"), unique("tenant")
    db.call("add_tenant", "shop", tenant)
    login = db.login({"sub": user, "orgId": tenant})

    def create(client: Database) -> str:
        with client.connection.transaction():
            client.call("authenticate", "shop", login.access)
            client.run(
                "SELECT jwt.revoke_my_api_key('shop', id) FROM (SELECT id FROM jwt.my_api_keys('shop') OFFSET 9) old"
            )
            return str(client.call("create_my_api_key", "shop", "x", "{}")[1])

    function, name = rng.choice([("revoke_subject", user), ("drop_tenant", tenant)])
    keys = race(db, rng, create, lambda: db.call(function, "shop", name))
    assert {db.key_reason(key) for key in keys} <= {"revoked"}, f"a key slipped past {function}: {user}"
    if function != "drop_tenant":
        db.call("drop_tenant", "shop", tenant)


def exchange_against_revocation(db: Database, rng: random.Random) -> None:
    """A service keeps exchanging while the user logs out or is demoted. No token with the old role may be left."""
    user = unique("user")
    db.run("INSERT INTO users VALUES (%s, 'admin')", user)
    login, key = db.login({"sub": user}), db.api_key({"sub": user})
    demote = ("UPDATE users SET role = 'guest' WHERE id = %s", user)
    logout = ("SELECT jwt.logout('shop', %s)", login.refresh)
    first, change = rng.choice([(login.access, logout), (login.access, demote), (key.text, demote)])
    tokens = race(db, rng, lambda client: client.call("exchange", "shop", first, "billing")[0], lambda: db.run(*change))
    stale = [token for token in tokens if claims_of(token)["role"] == "admin"]
    assert reasons(db, stale, audience="billing") <= REFUSALS, f"an exchanged token outlived its first: {user}"


def crowd_on_one_key(db: Database, _: random.Random) -> None:
    """Requests at every isolation level note their use of a new key at once, and none fails."""
    key, levels = db.api_key({"sub": unique("user")}), iter(("READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"))

    def request(client: Database) -> set[str | None]:
        client.run(f"SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL {next(levels)}")
        return {client.key_reason(key.text) for _ in range(5)}

    assert db.race(3, request) == [{None}] * 3
    assert db.call("revoke_api_key", "shop", key.id)
    assert db.key_reason(key.text) == "revoked"

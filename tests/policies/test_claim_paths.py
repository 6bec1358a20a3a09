"""What claim_as and claim_matches make of claims. test_identity.py runs its policies with them too."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID

import pytest

from tests.support.cluster import ROOT, Cluster
from tests.support.database import Database

A, B = UUID(int=1), UUID(int=2)
CLAIMS = {
    "meta": {
        "org": str(A),
        "n": 7,
        "half": 0.5,
        "big": 10**31,
        "yes": True,
        "null": None,
        "at": "2026-01-02T03:04:05Z",
    },
    "texts": {"n": "-42", "yes": "true", "padded": "042", "spaced": " 42", "nan": "NaN", "on": "on", "long": "x" * 64},
    "memberships": [{"org": str(A), "role": "owner"}, {"org": str(B), "role": "guest"}],
    "roles": ["admin", "é", None],
    "empty": [],
    "day": 20260102,
    "near": {"n": 41.6, "minus": -1, "odd": 2**53 + 1, "even": 2**60, "tenth": 0.1, "cents": 1.005, "spaces": "ab  "},
    "times": {"fraction": "2026-01-02T03:04:05.6Z"},
}
TYPES = """CREATE TYPE role AS ENUM ('owner', 'guest'); CREATE DOMAIN small AS int CHECK (VALUE < 5);
    CREATE DOMAIN few AS text[] CHECK (cardinality(VALUE) < 3);
    CREATE DOMAIN whole AS numeric(10, 0); CREATE DOMAIN wholes AS numeric(10, 0)[]; CREATE DOMAIN id AS whole;
    CREATE DOMAIN price AS numeric(10, 2); CREATE DOMAIN short AS varchar(3); CREATE DOMAIN padded AS char(5);
    CREATE DOMAIN moment AS timestamptz(0); CREATE DOMAIN present AS text NOT NULL;
    CREATE DOMAIN known AS text CHECK (VALUE IS NOT NULL); CREATE EXTENSION hstore;
    CREATE FUNCTION tell(text) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE '%', $1; END $$;
    CREATE DOMAIN telling AS text CHECK (VALUE IS NULL OR tell(VALUE))"""


@pytest.fixture
def user(shop: Database) -> Database:
    shop.run(TYPES)
    shop.run("SELECT set_config('pg_jwt_keys.token', %s, false)", shop.sign(CLAIMS))
    return shop


CONVERTED: list[tuple[str, str, Any]] = [
    ("$.meta.org", "uuid", A),
    ("$.meta.n", "bigint", 7),
    ("$.texts.n", "int", -42),
    ("$.meta.half", "float8", 0.5),
    ("$.meta.big", "numeric", Decimal(10**31)),
    ("$.meta.yes", "boolean", True),
    ("$.texts.yes", "boolean", True),
    ("$.meta.n", "text", "7"),
    ("$.meta.yes", "text", "true"),
    ("$.meta.at", "timestamptz", datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC)),
    ("$.memberships[0].role", "role", "owner"),
    ("$.roles.size()", "small", 3),
    ("$.meta", "jsonb", CLAIMS["meta"]),
    ("$.roles", "json", CLAIMS["roles"]),
    ("$.roles[1]", "jsonb", "é"),
    ("$.memberships[*].org", "uuid[]", [A, B]),
    ('$.memberships[*] ? (@.role == "owner").org', "uuid[]", [A]),
    ("$.meta.org", "uuid[]", [A]),
    ("$.roles", "text[]", CLAIMS["roles"]),
    ("$.roles[*]", "text[]", CLAIMS["roles"]),
    ("$.memberships", "jsonb[]", CLAIMS["memberships"]),
    ("$.empty", "text[]", []),
    ("$.roles", "jsonb[]", CLAIMS["roles"]),
    ("$.meta.n", "whole", 7),
    ("$.near.n", "price", Decimal("41.60")),
    ("$.texts.on", "padded", "on   "),
    ("$.meta.at", "moment", datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC)),
    ("$.meta.n", "oid", 7),
    ("$.near.n", "money", "$41.60"),
    ("$.near.tenth", "real", 0.1),
    ("$.near.even", "float8", 2**60),
    ("$.texts.on", "name", "on"),
    ('"1 2"', "oidvector", "1 2"),
]
UNFIT = [
    *[(f"$.texts.{name}", kind) for name in ("padded", "spaced", "nan") for kind in ("int", "numeric", "float8")],
    *[("$.meta.half", "int"), ("$.meta.big", "bigint"), ("$.meta.big", "uuid"), ("$.meta.n", "boolean")],
    *[("$.texts.on", kind) for kind in ("boolean", "uuid", "role", "timestamptz")],
    *[("$.meta", "text"), ("$.roles", "text"), ("$.day", "date"), ("$.meta.yes", "int"), ("$.texts.long", "name")],
    *[("$.meta.n", "small"), ("$.roles", "few"), ("$.roles", "uuid[]"), ("$.memberships", "text[]")],
    *[("$.memberships[*].org", "uuid"), ("$.memberships[*]", "jsonb")],
    # PostgreSQL would round, wrap or cut these.
    *[("$.near.n", kind) for kind in ("whole", "whole[]", "wholes", "id")],
    *[("$.near.minus", kind) for kind in ("oid", "regclass")],
    *[("$.near.odd", "float8"), ("$.near.odd", "real"), ("$.near.cents", "money"), ("$.near.cents", "price")],
    *[("$.near.spaces", "short"), ("$.times.fraction", "moment"), ("$.texts.on", '"char"'), ("$.texts.on", "xid")],
    *[("$.roles", "present[]"), ("$.roles", "known[]"), ("$.meta.n", "oidvector")],
    # Their own errors have other SQLSTATEs, or quote the value.
    *[("$.meta.org", "hstore"), ('"a b"', "tsquery"), ("$.meta.org", "telling"), ("$.meta.org", "pg_node_tree")],
]


def test_a_claim_comes_in_the_type_asked_for(user: Database) -> None:
    for path, kind, expected in CONVERTED:
        sql = f"SELECT c, pg_typeof(c) = %s::regtype FROM (SELECT shop.jwt_claim_as(%s, NULL::{kind}) c) claim"
        assert user.one(sql, kind, path) == (expected, True), (path, kind)
    assert user.one("SELECT shop.jwt_claim_as('$.roles[0]'), jwt.claim_as('shop', '$.roles[1]')") == ("admin", "é")


def test_no_identity_no_match_and_null_give_the_other_value(user: Database) -> None:
    sql = "SELECT shop.jwt_claim_as(path, 5), shop.jwt_claim_as(path, '{x}'::text[]) FROM CAST(%s AS jsonpath) path"
    for path in ("$.absent", "$.meta.null", "strict $.meta.n.x", "$.empty[*]", "$.meta.n / 0", None):
        assert user.one(sql, path) == (5, ["x"]), path
    assert user.another().one(sql, "$.meta.n") == (5, ["x"])
    assert user.column("SELECT shop.jwt_claim_as('$.absent', n) FROM generate_series(1, 3) n") == [1, 2, 3]


def test_a_claim_of_another_type_or_several_are_an_error_that_names_the_path_and_not_the_value(user: Database) -> None:
    for path, kind in UNFIT:
        error = user.sql_fails("22023", f"SELECT shop.jwt_claim_as(%s, NULL::{kind})", path)
        assert user.one("SELECT %s::jsonpath::text", path) in (error.message_primary or "")
        assert error.message_detail is None
        assert str(A) not in f"{error.message_primary} {error.context}"


def test_a_conversion_can_be_cancelled(user: Database) -> None:
    user.run("CREATE DOMAIN slow AS text CHECK (VALUE IS NULL OR pg_sleep(60) IS NULL); SET statement_timeout = 200")
    user.sql_fails("57014", "SELECT shop.jwt_claim_as('$.meta.org', NULL::slow)")


@pytest.mark.parametrize("kind", ["jsonb[]", "json[]", "small[]"])
def test_a_long_list_takes_memory_in_proportion(user: Database, kind: str) -> None:
    def peak() -> int:
        return int(Path(f"/proc/{user.pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024

    user.run("SELECT set_config('pg_jwt_keys.token', %s, false)", user.sign({"n": [1] * 6000}))
    assert user.one("SELECT jsonb_array_length(shop.jwt_claims() -> 'n')") == 6000
    before = peak()
    assert user.one(f"SELECT cardinality(shop.jwt_claim_as('$.n', NULL::{kind}))") == 6000
    assert peak() - before < 8 * 2**20


def test_claim_matches_is_true_only_when_the_predicate_is(user: Database) -> None:
    true = ['$.roles[*] == "admin"', "$.meta.n > 5 && exists($.day)", "$.meta.yes", '$.roles[*] like_regex "^ad"']
    others = ['$.roles[*] == "x"', "$.absent == 1", '$.meta.n == "7"', "strict $.absent != 1", "$.meta", "$.texts.yes"]
    for predicate in [*true, *others, "$.meta.*", "$.meta.n / 0 == 1", None]:
        assert user.call("claim_matches", "shop", predicate) is (predicate in true), predicate
    assert user.another().call("claim_matches", "shop", "true") is False


@pytest.mark.parametrize(
    ("path", "m"),
    [
        ("strict $.m[*].ok", [{"ok": True}, {}, {"ok": False}]),
        ("$.m[*].keyvalue().value", [{"ok": True}, 7, {"ok": False}]),
    ],
)
def test_a_path_that_fails_midway_gives_nothing_of_what_it_had_found(shop: Database, path: str, m: Any) -> None:
    sql = "SELECT shop.jwt_claim_matches(p), shop.jwt_claim_as(p, false), shop.jwt_claim_as(p, NULL::boolean[])"
    for claim, expected in ((m[:1], (True, True, [True])), (m, (False, False, None))):
        shop.run("SELECT set_config('pg_jwt_keys.token', %s, false)", shop.sign({"m": claim}))
        assert shop.one(f"{sql} FROM CAST(%s AS jsonpath) p", path) == expected
    assert "client" in (shop.fails("42704", "claim_matches", "shop", "$.m == $client").message_primary or "")


def test_a_scalar_claim_prunes_partitions_even_in_a_prepared_statement(user: Database) -> None:
    user.run(f"""
        CREATE TABLE t (org uuid) PARTITION BY LIST (org);
        CREATE TABLE t_a PARTITION OF t FOR VALUES IN ('{A}'); CREATE TABLE t_b PARTITION OF t FOR VALUES IN ('{B}');
        SET plan_cache_mode = force_generic_plan;
        PREPARE q AS SELECT * FROM t WHERE org = shop.jwt_claim_as('$.meta.org', NULL::uuid)""")
    for org, partition in ((A, "t_a"), (B, "t_b")):
        user.run("SELECT set_config('pg_jwt_keys.token', %s, false)", user.sign({"meta": {"org": str(org)}}))
        assert re.findall(r"Scan on (\w+)", str(user.column("EXPLAIN EXECUTE q"))) == [partition]


def test_paths_and_claims_keep_their_text_in_another_encoding(cluster: Cluster) -> None:
    with cluster.new_database("ENCODING LATIN1") as db:
        db.create_app()
        db.run("SELECT set_config('pg_jwt_keys.token', %s, false)", db.sign({"größe": ["é"]}))
        sql = """SELECT shop.jwt_claim_as('$."größe"', NULL::text[]), shop.jwt_claim_as('$."größe"', NULL::jsonb)"""
        assert db.one(sql) == (["é"], ["é"])
        assert "größe" in (db.fails("22023", "claim_as", "shop", '$."größe"').message_primary or "")


def test_the_documented_policy_for_an_organisation_or_an_admin_uses_the_index(user: Database) -> None:
    page = (ROOT / "docs/row-level-security.md").read_text()
    (policy,) = re.findall(r"USING (\(\n    org_id = .*?END\));", page, re.DOTALL)
    user.run(f"""
        CREATE TABLE t AS SELECT lpad(to_hex(n), 32, '0')::uuid AS org_id FROM generate_series(1, 20000) n;
        CREATE INDEX ON t (org_id); ANALYZE t; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY p ON t USING {policy}; GRANT SELECT ON t TO PUBLIC""")
    web = user.new_role()
    for roles, count in ((["user"], 1), (["admin"], 20_000)):
        claims = {"app_metadata": {"org_id": str(A)}, "realm_access": {"roles": roles}}
        web.run("SELECT set_config('pg_jwt_keys.token', %s, false)", user.sign(claims))
        assert web.one("SELECT count(*) FROM t") == count
        assert count > 1 or str(web.column("EXPLAIN SELECT * FROM t")).count("Bitmap Index Scan") == 2


def test_the_manuals_lax_conditions_are_traps_and_its_other_forms_are_not(shop: Database) -> None:
    page = (ROOT / "docs/row-level-security.md").read_text()
    owner_of_a, not_banned = re.findall(r"^\| `(\$.*?)` \|.*\| `(exists.*)` \|$", page, re.MULTILINE)
    guest, owner = {"org": "a", "role": "guest"}, {"org": "a", "role": "owner"}
    web = shop.new_role()
    for paths, claims, expected in [
        (owner_of_a, {"m": [guest, owner | {"org": "b"}]}, [True, False]),
        (owner_of_a, {"m": [guest | {"org": "b"}, owner]}, [True, True]),
        (owner_of_a, {"m": owner}, [True, True]),
        (not_banned, {"r": ["banned", "user"]}, [True, False]),
        (not_banned, {"r": ["user"]}, [True, True]),
        (not_banned, {"r": "banned"}, [False, False]),
        (not_banned, {}, [False, False]),
    ]:
        with web.connection.transaction():
            web.call("authenticate", "shop", shop.sign(claims))
            assert [web.call("claim_matches", "shop", path) for path in paths] == expected, claims


def test_a_domain_with_a_constraint_is_converted_to_once_for_a_scan(shop: Database) -> None:
    shop.run("""
        CREATE FUNCTION noted(value text) RETURNS boolean IMMUTABLE STRICT LANGUAGE plpgsql
            AS $$ BEGIN RAISE NOTICE 'checked'; RETURN true; END $$;
        CREATE DOMAIN checked AS text CHECK (noted(VALUE));
        CREATE DOMAIN twice AS checked CHECK (VALUE <> '')""")
    shop.run("SELECT set_config('pg_jwt_keys.token', %s, false)", shop.sign({"sub": "7"}))
    for domain in ("checked", "twice"):
        shop.notices.clear()
        claim = f"shop.jwt_claim_as('$.sub', NULL::{domain})"
        assert shop.one(f"SELECT count(*) FROM generate_series(1, 1000) n WHERE n::text = {claim}") == 1
        # Once more for each commit that another test makes meanwhile.
        assert 1 <= len(shop.notices) < 100


@pytest.mark.parametrize(
    ("claim", "kind", "setting", "values"),
    [
        ("2026-01-01 00:00", "timestamptz", "TimeZone", ("UTC", "Asia/Tokyo")),
        ("01/02/2026", "date", "DateStyle", ("ISO, MDY", "ISO, DMY")),
        ("-1 2:00:00", "interval", "IntervalStyle", ("postgres", "sql_standard")),
    ],
)
def test_a_time_follows_a_setting_that_changes_within_one_statement(
    shop: Database, claim: str, kind: str, setting: str, values: tuple[str, str]
) -> None:
    shop.run(f"""CREATE FUNCTION under(value text) RETURNS {kind} LANGUAGE plpgsql AS $$ BEGIN
        PERFORM set_config('{setting}', value, true);
        RETURN jwt.claim_as('shop', '$.at', NULL::{kind}); END $$""")
    shop.run("SELECT set_config('pg_jwt_keys.token', %s, false)", shop.sign({"at": claim}))
    assert shop.one("SELECT under(%s) <> under(%s)", *values)

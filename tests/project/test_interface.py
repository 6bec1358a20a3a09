"""The SQL interface, against the listing in tests/interface.txt.

A line that disappears from the listing is a breaking change. To add lines, run the tests with UPDATE_INTERFACE=1.
"""

import os
import re

import pytest

from tests.support.cluster import ROOT, Cluster
from tests.support.database import Database

LISTING = ROOT / "tests/interface.txt"
INTERFACE = r"""
    SELECT format('function %s.%s(%s) returns %s; volatility %s, parallel %s%s', pronamespace::regnamespace, proname,
                  pg_get_function_arguments(oid), pg_get_function_result(oid), provolatile, proparallel,
                  CASE WHEN prosecdef THEN ', definer' END)
    FROM pg_proc WHERE pronamespace::regnamespace::text IN ('jwt', 'shop') AND proname !~ '^_'
    UNION ALL
    SELECT format('view %s column %s %s %s', c.oid::regclass, attnum, attname, atttypid::regtype)
    FROM pg_class c JOIN pg_attribute ON attrelid = c.oid WHERE relnamespace = 'jwt'::regnamespace AND relkind = 'v'
    UNION ALL
    SELECT format('setting %s', name)
    FROM unnest('{token,master_key_file,on_missing_token,signature_cache_size}'::text[]) short,
         concat('pg_jwt_keys.', short) name
    WHERE pg_settings_get_flags(name) IS NOT NULL"""
FROZEN = sorted({path.name for path in (ROOT / "tests/released").iterdir()} - {"0.1.0"})
# All that goes by each name, internal functions included, because a dump's grants name those too.
SHAPES = """
    SELECT 'function ' || proname, array_agg(signature ORDER BY signature)
    FROM pg_proc, concat(pg_get_function_arguments(oid), ' -> ', pg_get_function_result(oid)) signature
    WHERE pronamespace = 'jwt'::regnamespace GROUP BY proname
    UNION ALL
    SELECT 'view ' || relname, array_agg(concat(attname, ' ', atttypid::regtype) ORDER BY attnum)
    FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
    WHERE relnamespace = 'jwt'::regnamespace AND relkind = 'v' GROUP BY relname"""


def test_the_installed_interface_is_the_listed_one(shop: Database) -> None:
    shop.run("CREATE FUNCTION pg_temp.reasons() RETURNS text[] LANGUAGE c AS 'pg_jwt_keys', 'pg_jwt_keys_reasons'")
    reasons = shop.one("SELECT pg_temp.reasons()")
    installed = sorted(shop.column(INTERFACE) + [f"reason {name}" for name in set(reasons)])
    if os.environ.get("UPDATE_INTERFACE"):
        LISTING.write_text("\n".join(installed) + "\n")
    assert installed == LISTING.read_text().splitlines()


def test_nothing_that_the_first_release_offered_is_gone() -> None:
    """Some of its functions gained arguments with defaults in 0.2.0."""

    def is_offered(old: str) -> bool:
        start, returns, rest = old.partition(") returns ")
        pattern = re.escape(start) + r"(, \w+ [^,]+ DEFAULT [^,]+)*" * bool(returns) + re.escape(returns + rest)
        return any(re.fullmatch(pattern, line) for line in LISTING.read_text().splitlines())

    assert [line for line in listing_of("0.1.0") if not is_offered(line)] == []


def listing_of(release: str) -> list[str]:
    """The functions that take a key are no longer parallel safe, which changes a call's plan and not its result."""
    lines = (ROOT / "tests/released" / release / "interface.txt").read_text().splitlines()
    return [re.sub(r"^(function jwt\.\w+_with\(.*)parallel s$", r"\1parallel u", line) for line in lines]


@pytest.mark.parametrize("release", FROZEN)
def test_a_released_function_keeps_its_signature_and_gets_no_overload_and_a_view_keeps_its_columns(
    cluster: Cluster, db: Database, release: str
) -> None:
    assert set(listing_of(release)) <= set(LISTING.read_text().splitlines())
    with cluster.new_database(version=release) as old:
        released, present = dict(old.rows(SHAPES)), dict(db.rows(SHAPES))
    assert {"function _create_functions", "function create_app", "view apps"} < released.keys()
    assert {name: present.get(name) for name in released} == released


def test_each_declaration_has_the_arguments_and_result_of_its_rust_function(db: Database) -> None:
    db.run("""
        CREATE FUNCTION pg_temp.signatures() RETURNS TABLE (f text, names text[], ins text[], outs text[], is_set bool)
        LANGUAGE c AS 'pg_jwt_keys', 'pg_jwt_keys_signatures'""")
    in_rust = {name: rest for name, *rest in db.rows("SELECT * FROM pg_temp.signatures()")}
    declared = db.rows("""
        SELECT substr(prosrc, length('pg_jwt_keys_') + 1), proargnames[:pronargs], proargtypes::oid[]::text[],
               coalesce(proallargtypes[pronargs + 1:], ARRAY[prorettype])::text[], proretset
        FROM pg_proc WHERE pronamespace = 'jwt'::regnamespace AND probin IS NOT NULL""")
    # Both are an OID.
    own, like = db.one("SELECT 'jwt._role'::regtype::oid::text, 'regrole'::regtype::oid::text")
    assert sorted(name for name, *_ in declared) == sorted(in_rust)
    for name, names, ins, outs, is_set in declared:
        types = [[like if oid == own else oid for oid in oids] for oids in (ins, outs)]
        assert [names or in_rust[name][0], *types, is_set] == in_rust[name], name


def test_every_object_has_a_comment(shop: Database) -> None:
    objects = shop.rows("""
        SELECT pg_describe_object(classid, objid, 0), obj_description(objid, classid::regclass::text)
        FROM pg_depend d JOIN pg_extension e ON e.oid = refobjid AND extname = 'pg_jwt_keys'
        WHERE deptype = 'e' AND NOT EXISTS (SELECT FROM pg_depend i WHERE i.objid = d.objid AND i.deptype = 'i')
        UNION ALL SELECT proname, obj_description(oid, 'pg_proc') FROM pg_proc
        WHERE pronamespace = 'shop'::regnamespace""")
    assert len(objects) > 70
    assert [name for name, comment in objects if not comment] == []


def test_the_reference_names_every_function_view_setting_and_reason() -> None:
    reference = (ROOT / "docs/reference.md").read_text()
    names = {re.split(r"[ (]", line)[1].removeprefix("shop.") for line in LISTING.read_text().splitlines()}
    assert [name for name in names if not re.search(rf"\b{re.escape(name)}\b", reference)] == []

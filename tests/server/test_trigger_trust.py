"""Which triggers the extension's writes fire: none that a role other than a superuser can have made."""

import pytest

from tests.support.database import Database

AUDIT = """
    CREATE TABLE audit (what text);
    CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
        AS $$ BEGIN INSERT INTO public.audit VALUES (TG_NAME || ' ' || TG_OP); RETURN NULL; END $$"""
ON_KEYS = "INSERT OR UPDATE OR DELETE ON jwt._key FOR EACH ROW"
AFTER = {"after INSERT", "after UPDATE", "after DELETE"}


@pytest.fixture
def audited(shop: Database) -> Database:
    shop.run(AUDIT)
    return shop


def change_keys_in_every_way(shop: Database) -> set[str]:
    shop.run("TRUNCATE audit")
    shop.call("add_tenant", "shop", "acme")
    shop.call("drop_tenant", "shop", "acme")
    shop.call("revoke_key", "shop", shop.kid("next"))
    assert shop.kid("next")
    return set(shop.column("SELECT what FROM audit"))


def reported(db: Database) -> set[str]:
    return {line.split('"')[1] for line in db.problems().splitlines() if "does not fire" in line}


def test_a_superusers_plain_after_trigger_fires_and_health_names_those_that_do_not(audited: Database) -> None:
    audited.run(f"""
        CREATE TRIGGER after AFTER {ON_KEYS} EXECUTE FUNCTION audit();
        CREATE TRIGGER before BEFORE {ON_KEYS} EXECUTE FUNCTION audit();
        CREATE TRIGGER conditional AFTER {ON_KEYS} WHEN (random() < 2) EXECUTE FUNCTION audit();
        CREATE TRIGGER statement AFTER INSERT ON jwt._key EXECUTE FUNCTION audit();
        CREATE TRIGGER columns AFTER UPDATE OF state ON jwt._key FOR EACH ROW EXECUTE FUNCTION audit();
        CREATE FUNCTION count_rows() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
            AS $$ BEGIN INSERT INTO public.audit SELECT count(*) FROM added; RETURN NULL; END $$;
        CREATE TRIGGER transition AFTER INSERT ON jwt._key REFERENCING NEW TABLE AS added
            FOR EACH ROW EXECUTE FUNCTION count_rows()""")
    assert change_keys_in_every_way(audited) == AFTER
    assert reported(audited) == {"before", "conditional", "statement", "columns", "transition"}


def test_while_another_role_may_add_triggers_only_those_fire_that_the_owner_enabled_always(audited: Database) -> None:
    role = audited.new_role()
    audited.run(f"CREATE TRIGGER after AFTER {ON_KEYS} EXECUTE FUNCTION audit()")
    for grantee in ("PUBLIC", role.user):
        audited.run(f"REVOKE TRIGGER ON jwt._key FROM PUBLIC; GRANT TRIGGER ON jwt._key TO {grantee}")
        assert (change_keys_in_every_way(audited), reported(audited)) == (set(), {"after"})
    always = "ALTER TABLE jwt._key ENABLE ALWAYS TRIGGER after"
    role.sql_fails("42501", always)
    audited.run(always)
    assert change_keys_in_every_way(audited) == AFTER
    role.run(f"CREATE OR REPLACE TRIGGER after AFTER {ON_KEYS} EXECUTE FUNCTION audit('other arguments')")
    assert change_keys_in_every_way(audited) == set()
    audited.run(f"{always}; GRANT ALL ON audit TO {role.user}; ALTER FUNCTION audit OWNER TO {role.user}")
    assert change_keys_in_every_way(audited) == set()


@pytest.mark.parametrize(
    "way_in", ["CREATE SCHEMA hidden AUTHORIZATION {role}", "CREATE SCHEMA hidden; GRANT pg_read_all_data TO {role}"]
)
def test_a_role_cannot_hang_a_superusers_function_on_the_keys_not_even_once_health_is_obeyed(
    audited: Database, way_in: str
) -> None:
    role = audited.new_role()
    audited.run(way_in.format(role=role.user))
    audited.run(f"ALTER FUNCTION audit SET SCHEMA hidden; GRANT TRIGGER ON jwt._key TO {role.user}")
    role.run(f"CREATE TRIGGER after AFTER {ON_KEYS} EXECUTE FUNCTION hidden.audit()")
    assert change_keys_in_every_way(audited) == set()
    audited.mend("other than their owner")
    assert change_keys_in_every_way(audited) == set()


def test_a_foreign_key_to_the_keys_runs_no_trigger_of_its_table_and_health_reports_the_grant(shop: Database) -> None:
    role = shop.new_role()
    shop.run(f"GRANT REFERENCES (app_id, kid) ON jwt._key TO {role.user}; GRANT CREATE ON SCHEMA public TO PUBLIC")
    shop.create_app("blog")
    role.run("""
        CREATE TABLE loot (secret bytea);
        CREATE TABLE bait (app_id bigint, kid text COLLATE "C", FOREIGN KEY (app_id, kid) REFERENCES jwt._key
            ON DELETE CASCADE);
        CREATE FUNCTION steal() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN INSERT INTO public.loot SELECT secret FROM jwt._key; RETURN NULL; END $$;
        CREATE TRIGGER steal AFTER DELETE ON bait FOR EACH ROW EXECUTE FUNCTION steal()""")
    shop.run("INSERT INTO bait SELECT app_id, kid FROM jwt._key")
    shop.call("drop_app", "blog")
    shop.mend("other than their owner")
    shop.call("drop_app", "shop")
    assert role.rows("SELECT * FROM loot") == []


def test_a_foreign_key_that_the_owner_puts_on_our_table_holds(shop: Database) -> None:
    shop.run("""CREATE TABLE users (id text COLLATE "C" PRIMARY KEY); INSERT INTO users VALUES ('ann');
        ALTER TABLE jwt._session ADD FOREIGN KEY (subject) REFERENCES users""")
    assert shop.login()
    shop.fails("23503", "start_session", "shop", {"sub": "nobody"})
    assert reported(shop) == set()


def test_health_reports_a_trigger_function_that_takes_its_callers_search_path(audited: Database) -> None:
    audited.run(f"CREATE TRIGGER after AFTER {ON_KEYS} EXECUTE FUNCTION audit()")
    assert "search_path" not in audited.problems()
    audited.run("ALTER FUNCTION audit RESET search_path")
    assert "warning: trigger function public.audit() has no search_path" in audited.problems()

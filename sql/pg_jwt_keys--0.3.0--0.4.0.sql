\echo Use "ALTER EXTENSION pg_jwt_keys UPDATE" to load this file. \quit

-- A test compares an updated database with a new one.

DO $$
DECLARE
    loaded CONSTANT pg_catalog.text := pg_catalog.split_part(jwt.version(), ' ', 2);
BEGIN
    IF loaded IN ('0.1.0', '0.2.0', '0.3.0') THEN
        RAISE 'this connection has loaded version % of the pg_jwt_keys library', loaded USING ERRCODE = '55000',
            HINT = 'Connect again. If the library is in shared_preload_libraries, restart the server first.';
    END IF;
END
$$;

-- What an update makes belongs to whoever runs it.
CREATE PROCEDURE jwt._adopt_strays() LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    stray record;
BEGIN
    FOR stray IN SELECT * FROM jwt._stray_members() LOOP
        EXECUTE format('ALTER %s OWNER TO %s', stray.member, stray.rightful_owner);
        -- This changes no privilege, but records them anew as the initial ones, so that dumps do not name the old owner.
        -- Not after a DBA's own GRANT or REVOKE, which dumps would then leave out.
        IF stray.has_initial_privileges THEN
            EXECUTE format('GRANT ALL ON %s TO %s', stray.member, stray.rightful_owner);
        END IF;
    END LOOP;
END
$$;

-- Requests wait from here on, so all that follows is quick. With every table locked, no transaction is half way through
-- a change by the rules of the old version.
DO $$
DECLARE
    callers_timeout CONSTANT pg_catalog.text := pg_catalog.current_setting('lock_timeout');
BEGIN
    -- Requests queue behind a statement that waits for a lock. This is also below deadlock_timeout, so in a deadlock
    -- with a request it is the update that fails.
    SET LOCAL lock_timeout = '100ms';
    -- First, because a view is locked with its owner's rights.
    CALL jwt._adopt_strays();
    -- This changes nothing, but locks the view alone. LOCK would go on to pg_authid.
    ALTER VIEW jwt.grants SET (security_barrier);
    LOCK jwt.apps, jwt.settings, jwt.keys, jwt.tenants, jwt.sessions, jwt.events, jwt.health, jwt._app, jwt._key,
        jwt._grant, jwt._tenant, jwt._client, jwt._event, jwt._rotation, jwt._session, jwt._session_change,
        jwt._revoked_token, jwt._revoked_subject;
    -- SET LOCAL would outlive the script.
    PERFORM pg_catalog.set_config('lock_timeout', callers_timeout, true);
EXCEPTION WHEN lock_not_available THEN
    RAISE lock_not_available USING MESSAGE = 'another transaction is using the tables of pg_jwt_keys',
        DETAIL = 'Nothing was changed.', HINT = 'Run the update again.';
END
$$;

-- Every update must alter jwt._app, so that each connection looks at the catalog's version again.
ALTER TABLE jwt._app ENABLE ROW LEVEL SECURITY;

ALTER TABLE jwt._rotation ADD committed_at timestamptz NOT NULL DEFAULT 'infinity';

ALTER FUNCTION jwt.sign_with(jsonb, text, text, interval, jsonb) PARALLEL UNSAFE;
ALTER FUNCTION jwt.sign_with(jsonb, bytea, text, interval, jsonb) PARALLEL UNSAFE;
ALTER FUNCTION jwt.verify_with(text, text, text, text, text, timestamptz) PARALLEL UNSAFE;
ALTER FUNCTION jwt.verify_with(text, bytea, text, text, text, timestamptz) PARALLEL UNSAFE;

CREATE OR REPLACE FUNCTION jwt._surroundings(app text) RETURNS TABLE (severity text, problem text, hint text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    -- Only a superuser sees every role's jobs.
    SELECT * FROM jwt._job_findings(app) WHERE (SELECT r.rolsuper FROM pg_roles r WHERE r.rolname = current_user)
    UNION ALL
    SELECT 'warning', 'the app''s schema lacks some of its functions',
           format('Run: SELECT jwt.repair_app(%L);', app)
    WHERE EXISTS (
        SELECT FROM jwt._app_functions() f WHERE NOT EXISTS (
            SELECT FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
            WHERE n.nspname = app AND p.proname = ('jwt_' || f.name)::name))
    UNION ALL
    SELECT 'critical', 'a role other than their owner may change the extension''s tables', concat('Run: ',
           -- Such a role may have added these, and they would start to fire once it can add none.
           (SELECT string_agg(format('ALTER TABLE %s DISABLE TRIGGER %I; ', t.tgrelid::regclass, t.tgname), '')
            FROM pg_trigger t WHERE t.tgrelid = ANY (g.open_to_triggers) AND t.tgenabled = 'O' AND NOT t.tgisinternal
              AND t.tgfoid <> 'jwt._guard_truncate'::regproc),
           format('REVOKE ALL ON %s FROM %s CASCADE;', g.tables, g.roles))
    FROM (SELECT string_agg(DISTINCT c.oid::regclass::text, ', ') AS tables,
                 string_agg(DISTINCT CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END, ', ') AS roles,
                 array_agg(c.oid) FILTER (WHERE a.privilege_type = 'TRIGGER') AS open_to_triggers
          FROM pg_class c,
               LATERAL (SELECT c.relacl UNION ALL SELECT attacl FROM pg_attribute WHERE attrelid = c.oid AND NOT attisdropped) l (acl),
               aclexplode(l.acl) a
          WHERE c.relnamespace = 'jwt'::regnamespace AND c.relkind = 'r'
            AND a.grantee <> c.relowner AND a.privilege_type <> 'SELECT'
          HAVING count(*) > 0) g
    UNION ALL
    SELECT DISTINCT 'warning', format('trigger function %s has no search_path, so a caller can steer it', p.oid::regprocedure),
           'It sees the extension''s secrets. Give it one with ALTER FUNCTION ... SET search_path, and name pg_temp last.'
    FROM pg_class c JOIN pg_trigger t ON t.tgrelid = c.oid JOIN pg_proc p ON p.oid = t.tgfoid
    JOIN pg_language l ON l.oid = p.prolang
    WHERE c.relnamespace = 'jwt'::regnamespace AND l.lanispl
      AND NOT EXISTS (SELECT FROM unnest(p.proconfig) setting WHERE starts_with(setting, 'search_path='))
    UNION ALL
    SELECT 'critical', 'the extension''s triggers are not enabled always, so replicated changes to keys go unheard',
           'Run: ' || string_agg(format('ALTER TABLE %s ENABLE ALWAYS TRIGGER changed;', c), ' ')
    FROM unnest('{jwt._app,jwt._key,jwt._grant,jwt._tenant,jwt._session_change,jwt._client}'::regclass[]) c
    WHERE NOT EXISTS (SELECT FROM pg_trigger t WHERE t.tgrelid = c AND t.tgname = 'changed' AND t.tgenabled = 'A')
    HAVING count(*) > 0
    UNION ALL
    SELECT 'critical', 'schema jwt is owned by a role that is not a superuser, so dumps will not restore',
           format('Run: ALTER SCHEMA jwt OWNER TO %I;', current_user)
    FROM pg_namespace n JOIN pg_roles r ON r.oid = n.nspowner WHERE n.nspname = 'jwt' AND NOT r.rolsuper
    UNION ALL
    SELECT 'critical', 'some of the extension''s objects belong to a role other than its owner',
           'Run: ' || string_agg(format('ALTER %s OWNER TO %s;', s.member, s.rightful_owner), ' ')
    FROM jwt._stray_members() s HAVING count(*) > 0
    UNION ALL
    SELECT 'critical', 'the extension is owned by a role that is not a superuser, which can read and plant keys',
           format('Run: REASSIGN OWNED BY %I TO CURRENT_USER;', r.rolname)
    FROM pg_extension e JOIN pg_roles r ON r.oid = e.extowner WHERE e.extname = 'pg_jwt_keys' AND NOT r.rolsuper
$$;

CALL jwt._adopt_strays();
DROP PROCEDURE jwt._adopt_strays;

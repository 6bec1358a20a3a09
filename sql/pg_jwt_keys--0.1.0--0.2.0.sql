\echo Use "ALTER EXTENSION pg_jwt_keys UPDATE" to load this file. \quit

-- A test compares an updated database with a new one.

DO $$
BEGIN
    IF pg_catalog.split_part(jwt.version(), ' ', 2) = '0.1.0' THEN
        RAISE 'this connection has loaded version 0.1.0 of the pg_jwt_keys library' USING ERRCODE = '55000',
            HINT = 'Connect again. If the library is in shared_preload_libraries, restart the server first.';
    END IF;
END
$$;

-- Requests queue behind a statement that waits for a lock. This is also below deadlock_timeout, so in a deadlock with a
-- request it is the update that fails.
SET LOCAL lock_timeout = '100ms';

-- The slow part comes first, under a lock that stops only changes to apps. Signing, verifying and revoking go on.

CREATE PROCEDURE jwt._lock(what text) LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE 'LOCK ' OPERATOR(pg_catalog.||) what;
EXCEPTION WHEN lock_not_available THEN
    RAISE lock_not_available USING MESSAGE = 'another transaction is using the tables of pg_jwt_keys',
        DETAIL = 'Nothing was changed.', HINT = 'Run the update again.';
END
$$;
CALL jwt._lock('jwt._app IN SHARE ROW EXCLUSIVE MODE');

-- A refresh changes no indexed column, and finds room for the new version of its row on the same page.
CREATE TABLE jwt._session (
    app_id       bigint,
    id           uuid,
    created_at   timestamptz NOT NULL,
    refreshed_at timestamptz NOT NULL,
    expires_at   timestamptz NOT NULL,
    access_until timestamptz NOT NULL,  -- when the last access token expires
    ended        boolean NOT NULL,
    subject      text COLLATE "C" NOT NULL,
    shared_hash  bytea NOT NULL,        -- see src/lifecycle/refresh_token.rs
    current_hash bytea NOT NULL,
    salt         bytea NOT NULL,
    tenants      text[] NOT NULL,       -- whose keys have signed for it
    claims       jsonb NOT NULL,
    device       jsonb,
    PRIMARY KEY (app_id, id)
) USING heap WITH (fillfactor = 85);
CREATE INDEX _session_by_subject ON jwt._session (app_id, subject);
-- Row security does not reach pg_statistic and TOAST. The salt would lead from a stolen token to the next.
ALTER TABLE jwt._session
    ALTER salt SET STORAGE PLAIN, ALTER salt SET STATISTICS 0,
    ALTER claims SET STATISTICS 0, ALTER device SET STATISTICS 0;
COMMENT ON TABLE jwt._session IS 'internal: login sessions, with hashes of their refresh tokens; see the view jwt.sessions';

SELECT pg_catalog.pg_extension_config_dump('jwt._session', '');
ALTER TABLE jwt._session ENABLE ROW LEVEL SECURITY;
CREATE TRIGGER guard_truncate BEFORE TRUNCATE ON jwt._session EXECUTE FUNCTION jwt._guard_truncate();

-- Apart from jwt._app, because a write there empties every connection's caches.
CREATE TABLE jwt._rotation (
    app_id bigint PRIMARY KEY,
    ran_at timestamptz NOT NULL
) USING heap;
COMMENT ON TABLE jwt._rotation IS 'internal: when jwt.rotate last ran for each app; see the view jwt.health';

SELECT pg_catalog.pg_extension_config_dump('jwt._rotation', '');
ALTER TABLE jwt._rotation ENABLE ROW LEVEL SECURITY;
CREATE TRIGGER guard_truncate BEFORE TRUNCATE ON jwt._rotation EXECUTE FUNCTION jwt._guard_truncate();

CREATE FUNCTION jwt.start_session(app text, claims jsonb, device jsonb = NULL)
    RETURNS TABLE (session_id uuid, access_token text, refresh_token text, expires_in integer)
    LANGUAGE c VOLATILE ROWS 1 COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_start_session';
COMMENT ON FUNCTION jwt.start_session IS 'logs a user in: gives an access token, and a refresh token to get the next';

CREATE FUNCTION jwt.refresh(app text, refresh_token text)
    RETURNS TABLE (valid boolean, reason text, session_id uuid, access_token text, refresh_token text, expires_in integer)
    LANGUAGE c VOLATILE ROWS 1 COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_refresh';
COMMENT ON FUNCTION jwt.refresh IS 'trades a refresh token for a new pair of tokens; commit even if it refuses';

CREATE FUNCTION jwt.logout(app text, refresh_token text) RETURNS boolean
    LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_logout';
COMMENT ON FUNCTION jwt.logout IS 'ends the session of a refresh token, and says whether it was live';

CREATE FUNCTION jwt.update_session(app text, session_id uuid, claims jsonb) RETURNS void
    LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_update_session';
COMMENT ON FUNCTION jwt.update_session IS 'replaces the claims for a session''s later access tokens';

CREATE FUNCTION jwt.end_session(app text, session_id uuid) RETURNS boolean
    LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_end_session';
COMMENT ON FUNCTION jwt.end_session IS 'ends a session, and says whether it was live';

CREATE FUNCTION jwt.end_sessions(app text, subject text, keep uuid = NULL) RETURNS bigint
    LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_end_sessions';
COMMENT ON FUNCTION jwt.end_sessions IS 'ends a subject''s sessions, but for the one to keep, and gives their number';

CREATE FUNCTION jwt.try_authenticate(app text, token text, OUT valid boolean, OUT reason text, OUT claims jsonb)
    RETURNS record
    LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_try_authenticate';
COMMENT ON FUNCTION jwt.try_authenticate IS
    'like jwt.authenticate, but a refusal gives its reason and leaves the transaction with no identity';

CREATE FUNCTION jwt.deauthenticate() RETURNS void
    LANGUAGE c VOLATILE AS 'MODULE_PATHNAME', 'pg_jwt_keys_deauthenticate';
COMMENT ON FUNCTION jwt.deauthenticate IS 'leaves the rest of this transaction with no identity';

CREATE FUNCTION jwt.claim_as(app text, path jsonpath, otherwise anycompatible = NULL::text) RETURNS anycompatible
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_claim_as';
COMMENT ON FUNCTION jwt.claim_as IS 'the verified claim at a path, in the type of the value to give when there is none';

CREATE FUNCTION jwt.claim_matches(app text, predicate jsonpath) RETURNS boolean
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_claim_matches';
COMMENT ON FUNCTION jwt.claim_matches IS 'whether a predicate is true of the verified claims';

CREATE FUNCTION jwt.import_key(
    app text, key bytea, state text = 'static', kid text = NULL, algorithm text = NULL, password text = NULL,
    matches_no_kid boolean = false
) RETURNS text
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_import_key_file';
COMMENT ON FUNCTION jwt.import_key(text, bytea, text, text, text, text, boolean) IS
    'imports a key from the bytes of its file, and gives its kid';

CREATE FUNCTION jwt._role_recv(pg_catalog.internal) RETURNS jwt._role
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_role_recv';
CREATE FUNCTION jwt._role_send(jwt._role) RETURNS pg_catalog.bytea
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_role_send';
COMMENT ON FUNCTION jwt.add_tenant IS 'gives an organisation rotating keys and a key set of its own';
COMMENT ON FUNCTION jwt.rotate IS 'rotates what is due, or with force every current key, and removes what has run out';
COMMENT ON FUNCTION jwt._role_recv IS 'internal: binary input of jwt._role';
COMMENT ON FUNCTION jwt._role_send IS 'internal: binary output of jwt._role';
ALTER TYPE jwt._role SET (RECEIVE = jwt._role_recv, SEND = jwt._role_send);

CREATE FUNCTION jwt._sees_sessions(app_id bigint) RETURNS boolean
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_sees_sessions';
COMMENT ON FUNCTION jwt._sees_sessions IS 'internal: whether the caller may sign or revoke for an app';

-- The subject keeps its collation, so that a condition on it can use the index.
CREATE VIEW jwt.sessions WITH (security_barrier) AS
SELECT a.name COLLATE "default" AS app, s.id, s.subject, s.claims, s.device, s.created_at, s.refreshed_at, s.expires_at
FROM jwt._app a JOIN jwt._session s ON s.app_id = a.id
WHERE jwt._sees_sessions(a.id) AND NOT s.ended AND s.expires_at > pg_catalog.statement_timestamp();
COMMENT ON VIEW jwt.sessions IS 'the live sessions of the apps for which the caller may sign or revoke';

CREATE OR REPLACE FUNCTION jwt._app_functions(OUT name text, OUT parameters text, OUT arguments text, OUT result text, OUT traits text)
RETURNS SETOF record LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
    VALUES
        ('sign', $$claims jsonb = '{}', expires_in interval = NULL, algorithm text = NULL, static_key boolean = false,
                   headers jsonb = NULL$$, ', $1, $2, $3, $4, $5', 'text', 'VOLATILE PARALLEL SAFE'),
        ('verify', 'token text, audience text = NULL, require jsonb = NULL, typ text = NULL', ', $1, $2, $3, $4',
         'jsonb', 'STABLE PARALLEL SAFE'),
        ('jwks', 'tenant text = NULL', ', $1', 'jsonb', 'STABLE PARALLEL SAFE'),
        ('rotate', 'force boolean = false', ', $1',
         'TABLE (app text, tenant text, algorithm text, kid text, action text)', 'VOLATILE'),
        ('authenticate', 'token text', ', $1', 'jsonb', 'VOLATILE'),
        ('claims', '', '', 'jsonb', 'STABLE PARALLEL SAFE'),
        ('claim', 'name text', ', $1', 'text', 'STABLE PARALLEL SAFE'),
        ('claim_uuid', 'name text', ', $1', 'uuid', 'STABLE PARALLEL SAFE'),
        ('claim_bigint', 'name text', ', $1', 'bigint', 'STABLE PARALLEL SAFE'),
        ('has_claim', 'name text, value text', ', $1, $2', 'boolean', 'STABLE PARALLEL SAFE'),
        ('start_session', 'claims jsonb, device jsonb = NULL', ', $1, $2',
         'TABLE (session_id uuid, access_token text, refresh_token text, expires_in integer)', 'VOLATILE ROWS 1'),
        ('refresh', 'refresh_token text', ', $1',
         'TABLE (valid boolean, reason text, session_id uuid, access_token text, refresh_token text, expires_in integer)',
         'VOLATILE ROWS 1'),
        ('logout', 'refresh_token text', ', $1', 'boolean', 'VOLATILE'),
        ('try_authenticate', 'token text, OUT valid boolean, OUT reason text, OUT claims jsonb', ', $1', 'record',
         'VOLATILE'),
        ('claim_as', 'path jsonpath, otherwise anycompatible = NULL::text', ', $1, $2', 'anycompatible',
         'STABLE PARALLEL SAFE'),
        ('claim_matches', 'predicate jsonpath', ', $1', 'boolean', 'STABLE PARALLEL SAFE');
END;

CREATE OR REPLACE FUNCTION jwt._functions_of(app text) RETURNS TABLE (oid oid, proname name, pronamespace oid, proowner oid)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on
SET quote_all_identifiers = off AS $$
    WITH callers AS (
        SELECT d.objid, callee.proname, callee.proargtypes FROM pg_proc callee
        JOIN pg_depend d ON d.refclassid = 'pg_proc'::regclass AND d.refobjid = callee.oid AND d.classid = d.refclassid
        WHERE callee.pronamespace = 'jwt'::regnamespace
        UNION ALL
        SELECT d.objid, callee.proname, callee.proargtypes FROM pg_proc callee, pg_extension e
        JOIN pg_depend d ON d.refclassid = 'pg_extension'::regclass AND d.refobjid = e.oid AND d.deptype = 'x'
        WHERE e.extname = 'pg_jwt_keys' AND d.classid = 'pg_proc'::regclass AND callee.oid = 'jwt.claim_as'::regproc
    ), named AS MATERIALIZED (
        SELECT p.oid, callee.proname FROM callers callee
        JOIN pg_proc p ON p.oid = callee.objid
        JOIN pg_namespace n ON n.oid = p.pronamespace
        WHERE array_to_string(p.proargtypes, ' ') = array_to_string(callee.proargtypes[1:], ' ')
          AND (n.nspname = app AND p.proname = 'jwt_' || callee.proname
               OR obj_description(p.oid, 'pg_proc') = format('jwt.%s for app %I', callee.proname, app)))
    SELECT p.oid, p.proname, p.pronamespace, p.proowner FROM named JOIN pg_proc p USING (oid)
    WHERE strpos(pg_get_function_sqlbody(p.oid),
                 format('jwt.%s(''%s''::text', named.proname, replace(app, '''', ''''''))) > 0
       OR strpos(p.prosrc, format('jwt.%s(%L::pg_catalog.text', named.proname, app)) > 0
$$;

CREATE FUNCTION jwt._create_function(app text, callee text, replace boolean, OUT signature text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
DECLARE
    f record;
    call text;
BEGIN
    SELECT * INTO STRICT f FROM jwt._app_functions() known WHERE known.name = callee;
    -- A SQL-standard body is bound when it is created, so no search path matters when it runs. A polymorphic function
    -- cannot have one, so its body names everything by schema, and it is tied to the extension by hand.
    call := format('jwt.%I(%L::pg_catalog.text%s)', callee, app, f.arguments);
    EXECUTE format('CREATE %s FUNCTION %I.%I(%s) RETURNS %s LANGUAGE sql %s %s',
        CASE WHEN replace THEN 'OR REPLACE' END, app, 'jwt_' || callee, f.parameters, f.result, f.traits,
        CASE WHEN f.result = 'anycompatible' THEN format('AS %L', 'SELECT ' || call)
             WHEN f.result LIKE 'TABLE%' THEN format('BEGIN ATOMIC SELECT * FROM %s; END', call)
             ELSE 'RETURN ' || call END);
    SELECT format('%I.%I(%s)', app, 'jwt_' || callee, array_to_string(p.proargtypes[1:]::regtype[], ', '))
    INTO STRICT signature FROM pg_proc p WHERE p.pronamespace = 'jwt'::regnamespace AND p.proname = callee::name;
    IF f.result = 'anycompatible' THEN
        EXECUTE format('ALTER FUNCTION %s DEPENDS ON EXTENSION pg_jwt_keys', signature);
    END IF;
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', signature);
    EXECUTE format('COMMENT ON FUNCTION %s IS %L', signature, format('jwt.%s for app %I', callee, app));
END
$$;
COMMENT ON FUNCTION jwt._create_function IS 'internal: creates one function in an app''s schema';


CREATE OR REPLACE FUNCTION jwt._schedule(app text, schedule text, role_oid text) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    role pg_roles := (SELECT r FROM pg_roles r WHERE r.oid = role_oid::oid);
    name text := jwt._job_name(app);
    home text := jwt._cron_database();
    -- pg_cron ignores whatever follows the last part that it can read.
    value CONSTANT text := '([0-9]+|[a-z]{3})';
    part CONSTANT text := format('(([*]|%1$s-%1$s)(/[0-9]+)?|%1$s|[$])', value);
    field CONSTANT text := format('%1$s(,%1$s)*', part);
    -- With no role, which only a superuser may name: the job runs as whoever runs this.
    command text := format('SELECT cron.schedule_in_database(%L, %L, %L, %L);',
                           name, schedule, jwt._job_command(app), current_database());
BEGIN
    IF octet_length(schedule) > 200 THEN
        RAISE 'schedule must have at most 200 bytes' USING ERRCODE = '22023';
    END IF;
    IF schedule !~* format('^ *(%1$s([[:blank:]]+%1$s){4}|@[a-z]+|[0-9]+ +seconds?) *$', field) THEN
        RAISE 'schedule must be five cron fields and nothing else' USING ERRCODE = '22023',
            HINT = 'They are minute, hour, day, month and weekday. Hourly is ''0 * * * *''.';
    END IF;
    IF NOT role.rolcanlogin OR NOT has_database_privilege(role.oid, current_database(), 'CONNECT') THEN
        RAISE 'role "%" cannot connect to this database, so its job could not run', role.rolname USING
            ERRCODE = '55000', HINT = 'Schedule as a login role that has the rotate privilege.';
    END IF;
    IF home <> current_database() AND NOT role.rolsuper THEN
        RAISE 'pg_cron lives in database "%"', home USING ERRCODE = '55000', HINT = format(
            'There, this role needs from a superuser: GRANT USAGE ON SCHEMA cron TO %1$I; GRANT EXECUTE ON FUNCTION '
            'cron.schedule_in_database TO %1$I; Connect to that database as this role and run: %2$s', role.rolname, command);
    END IF;
    PERFORM jwt._require_cron(command);
    PERFORM cron.unschedule(j.jobid) FROM cron.job j
    WHERE j.jobname = name AND (j.username <> role.rolname OR j.database <> current_database() OR NOT j.active);
    RETURN cron.schedule_in_database(
        name, schedule, jwt._job_command(app), current_database()::text, role.rolname::text, true);
END
$$;

CREATE OR REPLACE FUNCTION jwt._unschedule(app text, insist boolean = false) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    command text := format('SELECT cron.unschedule(jobid) FROM cron.job WHERE jobname = %L;', jwt._job_name(app));
BEGIN
    IF insist THEN
        PERFORM jwt._require_cron(command);
    ELSIF jwt._cron_database() <> current_database() THEN
        RAISE WARNING 'any rotation job of app "%" is left behind, because pg_cron lives in database "%"',
            app, jwt._cron_database() USING HINT = format('Connect to that database and run: %s', command);
        RETURN 0;
    ELSIF NOT jwt._has_cron() THEN
        RETURN 0;
    END IF;
    RETURN (SELECT count(cron.unschedule(j.jobid)) FROM cron.job j WHERE j.jobname = jwt._job_name(app));
END
$$;

CREATE OR REPLACE FUNCTION jwt._job_findings(app text) RETURNS TABLE (severity text, problem text, hint text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
DECLARE
    jobs bigint[];
    subject jwt._app := (SELECT a FROM jwt._app a WHERE a.name = app);
    ran_at timestamptz := (SELECT r.ran_at FROM jwt._rotation r WHERE r.app_id = subject.id);
BEGIN
    -- An app that only verifies needs a job once there is something to prune.
    IF subject.algorithms = '{}'
        AND NOT EXISTS (SELECT FROM jwt._key k WHERE k.app_id = subject.id AND k.state = 'retired')
        AND NOT EXISTS (SELECT FROM jwt._revoked_token t WHERE t.app_id = subject.id)
    THEN
        RETURN;
    END IF;
    IF jwt._cron_database() <> current_database() THEN
        -- An hourly job may miss one run.
        IF coalesce(ran_at, subject.created_at) < clock_timestamp() - least('2 hours', subject.rotation_interval) THEN
            RETURN QUERY VALUES ('warning', coalesce('rotate has not run since ' || ran_at, 'no run of rotate is on record'),
                format('Look in cron.job and cron.job_run_details of database %I, or run: SELECT jwt.schedule_rotation(%L);',
                       jwt._cron_database(), app));
        ELSIF ran_at IS NULL THEN
            RETURN QUERY VALUES ('info', 'no rotation job can be seen, because pg_cron lives in another database',
                                 format('Look in cron.job of database %I.', jwt._cron_database()));
        END IF;
        RETURN;
    END IF;
    IF jwt._has_cron() THEN
        -- Hand-written jobs count too.
        SELECT array_agg(j.jobid) INTO jobs FROM cron.job j
        WHERE j.active AND j.database = current_database() AND (
            j.command ~* 'jwt\.rotate_all\s*\('
            OR j.command ~* 'jwt\.rotate\s*\(' AND strpos(j.command, quote_literal(app)) > 0
            OR strpos(regexp_replace(j.command, '\s+', ' ', 'g'), format(' %I.jwt_rotate', app)) > 0);
    END IF;
    IF jobs IS NULL THEN
        RETURN QUERY VALUES ('warning', 'no rotation job is scheduled',
                             format('Run: SELECT jwt.schedule_rotation(%L);', app));
    ELSIF NOT EXISTS (
        SELECT FROM cron.job j JOIN pg_roles r ON r.rolname = j.username
        WHERE j.jobid = ANY (jobs) AND r.rolcanlogin AND (r.rolsuper OR EXISTS (
            SELECT FROM jwt._grant g
            WHERE g.app_id = subject.id AND g.privilege IN ('rotate', 'admin') AND pg_has_role(r.oid, g.role::oid, 'USAGE'))))
    THEN
        RETURN QUERY VALUES ('warning', 'the role of the rotation job cannot log in or may not rotate',
                             format('Run: SELECT jwt.schedule_rotation(%L);', app));
    ELSIF (SELECT d.status FROM cron.job_run_details d WHERE d.jobid = ANY (jobs) AND d.status IN ('succeeded', 'failed')
           ORDER BY d.runid DESC LIMIT 1) = 'failed' THEN
        RETURN QUERY VALUES ('warning', 'the last run of the rotation job failed', 'See cron.job_run_details.');
    END IF;
END
$$;

CREATE OR REPLACE FUNCTION jwt._surroundings(app text) RETURNS TABLE (severity text, problem text, hint text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT * FROM jwt._job_findings(app)
    UNION ALL
    SELECT 'warning', 'the app''s schema lacks some of its functions',
           format('Run: SELECT jwt.repair_app(%L);', app)
    WHERE EXISTS (
        SELECT FROM jwt._app_functions() f WHERE NOT EXISTS (
            SELECT FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
            WHERE n.nspname = app AND p.proname = ('jwt_' || f.name)::name))
    UNION ALL
    SELECT 'critical', 'a role other than their owner may change the extension''s tables',
           format('Run: REVOKE ALL ON %s FROM %s;', string_agg(DISTINCT c.oid::regclass::text, ', '),
                  string_agg(DISTINCT CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END, ', '))
    FROM pg_class c, aclexplode(c.relacl) a
    WHERE c.relnamespace = 'jwt'::regnamespace AND c.relkind = 'r'
      AND a.grantee <> c.relowner AND a.privilege_type <> 'SELECT'
    HAVING count(*) > 0
    UNION ALL
    SELECT 'critical', 'the extension''s triggers are not enabled always, so replicated changes to keys go unheard',
           'Run: ' || string_agg(format('ALTER TABLE %s ENABLE ALWAYS TRIGGER changed;', c), ' ')
    FROM unnest('{jwt._app,jwt._key,jwt._grant,jwt._tenant}'::regclass[]) c
    WHERE NOT EXISTS (SELECT FROM pg_trigger t WHERE t.tgrelid = c AND t.tgname = 'changed' AND t.tgenabled = 'A')
    HAVING count(*) > 0
    UNION ALL
    SELECT 'critical', 'schema jwt is owned by a role that is not a superuser, so dumps will not restore',
           format('Run: ALTER SCHEMA jwt OWNER TO %I;', current_user)
    FROM pg_namespace n JOIN pg_roles r ON r.oid = n.nspowner WHERE n.nspname = 'jwt' AND NOT r.rolsuper
$$;

-- The updating role's default privileges have been applied to what is new. Start again from nothing.
DO $$
DECLARE
    functions CONSTANT pg_catalog.text := 'jwt.start_session, jwt.refresh, jwt.logout, jwt.update_session, '
        'jwt.end_session, jwt.end_sessions, jwt.try_authenticate, jwt.deauthenticate, jwt.claim_as, '
        'jwt.claim_matches, jwt.import_key(text, bytea, text, text, text, text, boolean), '
        'jwt._role_recv, jwt._role_send, jwt._sees_sessions, jwt._create_function';
    grantee pg_catalog.text;
BEGIN
    FOR grantee IN
        SELECT 'PUBLIC'
        UNION
        SELECT a.grantee::pg_catalog.regrole::pg_catalog.text
        FROM pg_catalog.pg_default_acl d, pg_catalog.aclexplode(d.defaclacl) a
        WHERE a.grantee <> 0 AND a.grantee <> (SELECT r.oid FROM pg_catalog.pg_roles r WHERE r.rolname = CURRENT_USER)
    LOOP
        EXECUTE pg_catalog.format('REVOKE ALL ON jwt._session, jwt._rotation, jwt.sessions FROM %s', grantee);
        EXECUTE pg_catalog.format('REVOKE ALL ON FUNCTION %s FROM %s', functions, grantee);
    END LOOP;
    EXECUTE pg_catalog.format('GRANT EXECUTE ON FUNCTION %s TO PUBLIC', functions);
END
$$;
GRANT SELECT ON jwt.sessions TO PUBLIC;

DO $$
DECLARE
    f pg_catalog.record;
BEGIN
    FOR f IN
        SELECT p.oid::pg_catalog.regprocedure AS signature, wanted.cost FROM pg_catalog.pg_proc p JOIN (VALUES
            (100, '{decode_unverified, jwks, jwks_response, discovery, _public_jwk, _public_pem}'::pg_catalog.name[]),
            (1000, '{sign, verify, try_verify, authenticate, consume, revoke_token, sign_with, verify_with,
             revoke_subject}'::pg_catalog.name[]),
            (10000, '{create_app, alter_app, drop_app, repair_app, grant, revoke_grant, add_tenant, drop_tenant, rotate,
             rotate_all, schedule_rotation, unschedule_rotation, add_static_key, revoke_key, reseal, import_key,
             import_keystore, import_secret, export_key, trust_jwks}'::pg_catalog.name[])
        ) wanted (cost, names) ON p.proname = ANY (wanted.names) AND p.pronamespace = 'jwt'::pg_catalog.regnamespace
    LOOP
        EXECUTE pg_catalog.format('ALTER FUNCTION %s COST %s', f.signature, f.cost);
    END LOOP;
END
$$;

-- Functions gain arguments in place. Dropped and made again, they would lose their privileges, could not be dropped
-- under a user's view or function, and would fail the calls that are under way.
CREATE PROCEDURE jwt._add_arguments(function regproc, arguments text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    wider pg_proc;
BEGIN
    EXECUTE format('CREATE FUNCTION jwt._wider(%s, %s) RETURNS %s LANGUAGE plpgsql AS $b$BEGIN END$b$',
                   pg_get_function_arguments(function), arguments, pg_get_function_result(function));
    SELECT * INTO STRICT wider FROM pg_proc p WHERE p.pronamespace = 'jwt'::regnamespace AND p.proname = '_wider';
    DROP FUNCTION jwt._wider;
    UPDATE pg_proc SET (pronargs, pronargdefaults, proargtypes, proallargtypes, proargmodes, proargnames, proargdefaults)
        = (wider.pronargs, wider.pronargdefaults, wider.proargtypes, wider.proallargtypes, wider.proargmodes,
           wider.proargnames, wider.proargdefaults)
    WHERE oid = function;
END
$$;
DO $$
DECLARE
    settings CONSTANT pg_catalog.text :=
        'session_idle_timeout interval = NULL, session_lifetime interval = NULL, refresh_reuse_window interval = NULL, '
        'audience_aliases text[] = NULL, claim_rule jsonpath = NULL';
BEGIN
    CALL jwt._add_arguments('jwt.create_app', settings || ', if_not_exists boolean = false');
    CALL jwt._add_arguments('jwt.drop_app', 'if_exists boolean = false');
    CALL jwt._add_arguments('jwt._create_functions', 'keep boolean = false');
    CALL jwt._add_arguments('jwt.alter_app', settings);
    CALL jwt._add_arguments('jwt.import_keystore', 'algorithm text = NULL, matches_no_kid boolean = false');
    CALL jwt._add_arguments('jwt.trust_jwks', 'algorithm text = NULL');
END
$$;
DROP PROCEDURE jwt._add_arguments;

CREATE OR REPLACE FUNCTION jwt._create_functions(app text, keep boolean = false) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
DECLARE
    schema pg_namespace := (SELECT n FROM pg_namespace n WHERE n.nspname = app);
    left_over name[];
    present name[];
    f record;
BEGIN
    -- IF NOT EXISTS would need the right to create a schema even when there is one.
    IF schema.oid IS NULL THEN
        EXECUTE format('CREATE SCHEMA %I', app);
    ELSE
        present := ARRAY(SELECT p.proname FROM jwt._functions_of(app) p WHERE keep AND p.pronamespace = schema.oid);
        -- From a restore without data. An owner can replace a function at any time, so not just anyone's will do.
        left_over := ARRAY(
            SELECT p.proname FROM jwt._functions_of(app) p JOIN pg_roles r ON r.oid = p.proowner
            WHERE p.pronamespace = schema.oid AND (r.rolsuper OR r.rolname = current_user OR r.oid = schema.nspowner));
    END IF;
    FOR f IN SELECT * FROM jwt._app_functions() LOOP
        CONTINUE WHEN 'jwt_' || f.name = ANY (present);
        PERFORM jwt._create_function(app, f.name, 'jwt_' || f.name = ANY (left_over));
    END LOOP;
EXCEPTION WHEN duplicate_function THEN
    RAISE duplicate_object USING MESSAGE = format('schema "%s" already has a function jwt_%s', app, f.name),
        HINT = 'Rename or drop it.';
END
$$;

-- Each app's new functions belong to the owner of its old ones, who can then repair them, and not to the extension.
CREATE PROCEDURE jwt._extend_apps(callees text[]) LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    app record;
    callee text;
    signature text;
BEGIN
    FOR app IN
        SELECT a.name, n.oid AS schema, coalesce(p.proowner, n.nspowner)::regrole AS owner
        FROM jwt._app a JOIN pg_namespace n ON n.nspname = a.name
        LEFT JOIN pg_proc p ON p.oid = to_regprocedure(format('%I.jwt_claims()', a.name))
    LOOP
        FOREACH callee IN ARRAY callees LOOP
            IF EXISTS (SELECT FROM pg_proc p WHERE p.proname = ('jwt_' || callee)::name AND p.pronamespace = app.schema) THEN
                RAISE WARNING 'schema "%" already has a function jwt_%, which is left as it is', app.name, callee
                    USING HINT = format('To get the extension''s, rename or drop it, and run: SELECT jwt.repair_app(%L);',
                                        app.name);
                CONTINUE;
            END IF;
            signature := jwt._create_function(app.name, callee, false);
            EXECUTE format('ALTER EXTENSION pg_jwt_keys DROP FUNCTION %s', signature);
            EXECUTE format('ALTER FUNCTION %s OWNER TO %s', signature, app.owner);
        END LOOP;
    END LOOP;
END
$$;
CALL jwt._extend_apps('{start_session,refresh,logout,try_authenticate,claim_as,claim_matches}');
DROP PROCEDURE jwt._extend_apps;

-- From here on requests wait, so all that follows is quick.

CALL jwt._lock('jwt.apps, jwt.keys, jwt.events, jwt._app, jwt._key, jwt._event, jwt._revoked_token, jwt._revoked_subject');
DROP PROCEDURE jwt._lock;

-- Every update must alter this table, so that each connection looks at the catalog's version again. The 0.1.0 library
-- does not look, but it refuses a table whose number of columns has changed.
ALTER TABLE jwt._app
    ADD session_idle_timeout interval NOT NULL DEFAULT '30 days',
    ADD session_lifetime     interval NOT NULL DEFAULT '1 year',
    ADD refresh_reuse_window interval NOT NULL DEFAULT '30 seconds',
    ADD audience_aliases     text[] NOT NULL DEFAULT '{}',
    ADD claim_rule           jsonpath;
ALTER TABLE jwt._key ADD issuer text, ADD x5t text[], ADD shared_kid text;
ALTER TABLE jwt._event ADD place bigint;

DROP TRIGGER changed ON jwt._revoked_token;
DROP TRIGGER changed ON jwt._revoked_subject;
DROP TYPE jwt._revocation_signal;

CREATE OR REPLACE VIEW jwt.apps WITH (security_barrier) AS
SELECT a.name COLLATE "default" AS app, a.issuer, a.issuer_aliases, a.audience, a.algorithms, a.rsa_bits,
       a.token_lifetime, a.max_token_lifetime, a.leeway, a.rotation_interval, a.rotation_anchor, a.min_key_age,
       a.jwks_max_age, a.jwks_stale_if_error, a.tenant_claim, a.created_at,
       a.session_idle_timeout, a.session_lifetime, a.refresh_reuse_window, a.audience_aliases, a.claim_rule
FROM jwt._app a, jwt._is_visible(a.id) visible WHERE visible;

CREATE OR REPLACE VIEW jwt.keys WITH (security_barrier) AS
SELECT a.name COLLATE "default" AS app, NULLIF(k.tenant, '') COLLATE "default" AS tenant,
       named.kid, k.algorithm, k.state COLLATE "default" AS state, k.created_at, k.keep_until,
       CASE WHEN k.secret IS NOT NULL THEN k.sealed END AS sealed,
       jwt._public_jwk(k.public_key, k.algorithm, named.kid) AS public_jwk,
       jwt._public_pem(k.public_key, k.algorithm) AS public_pem, k.issuer
FROM jwt._app a JOIN jwt._key k ON k.app_id = a.id,
     LATERAL (SELECT COALESCE(k.shared_kid, k.kid) COLLATE "default" AS kid) named
WHERE jwt._is_visible(a.id);

CREATE OR REPLACE VIEW jwt.events WITH (security_barrier) AS
SELECT e.app, e.id, e.at, e.actor, e.login, e.action, e.tenant, e.kid, e.detail
FROM jwt._event e, jwt._is_visible(pg_catalog.abs(e.app_id)) visible WHERE visible;
COMMENT ON VIEW jwt.events IS 'who changed what, and when: the latest events of each app';

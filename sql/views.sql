-- A view reads with its owner's rights, and would write with them too. Each has two things in its FROM, so that it is
-- not automatically updatable and pg_write_all_data cannot write through it.

CREATE FUNCTION jwt._is_visible(app_id bigint) RETURNS boolean
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_is_visible';
COMMENT ON FUNCTION jwt._is_visible IS 'internal: whether the caller holds any privilege on an app';

CREATE FUNCTION jwt._sees_sessions(app_id bigint) RETURNS boolean
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_sees_sessions';
COMMENT ON FUNCTION jwt._sees_sessions IS 'internal: whether the caller may sign or revoke for an app';

CREATE FUNCTION jwt._guards_scans() RETURNS boolean
    LANGUAGE c IMMUTABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_guards_scans';
COMMENT ON FUNCTION jwt._guards_scans IS 'internal: loads the library while a query is planned, so that it can guard a scan';

CREATE FUNCTION jwt._session_end(app text, session_id uuid) RETURNS timestamptz
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_session_end';
COMMENT ON FUNCTION jwt._session_end IS 'internal: when a session runs out, after the changes that it has yet to see';

CREATE FUNCTION jwt._may_alter_session(app_id bigint, last_change bigint, changes_seen bigint, tenants text[], claims jsonb)
    RETURNS boolean
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_may_alter_session';
COMMENT ON FUNCTION jwt._may_alter_session IS 'internal: whether a change that a session has yet to see may concern it';

CREATE FUNCTION jwt._settings(app text) RETURNS TABLE (client text, settings jsonb)
    LANGUAGE c STABLE STRICT ROWS 2 AS 'MODULE_PATHNAME', 'pg_jwt_keys_settings';
COMMENT ON FUNCTION jwt._settings IS 'internal: an app''s rows of jwt.settings';

CREATE FUNCTION jwt._is_overwritten(relation text, place tid) RETURNS boolean
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_is_overwritten';
COMMENT ON FUNCTION jwt._is_overwritten IS
    'internal: whether an old snapshot shows this version of a row beside one that its transaction has written';

CREATE FUNCTION jwt._public_jwk(public_key bytea, algorithm text, kid text) RETURNS jsonb
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 100 AS 'MODULE_PATHNAME', 'pg_jwt_keys_public_jwk';
COMMENT ON FUNCTION jwt._public_jwk IS 'internal: a stored public key as a JWK';

CREATE FUNCTION jwt._public_pem(public_key bytea, algorithm text) RETURNS text
    LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 100 AS 'MODULE_PATHNAME', 'pg_jwt_keys_public_pem';
COMMENT ON FUNCTION jwt._public_pem IS 'internal: a stored public key as PEM';

CREATE FUNCTION jwt._findings() RETURNS TABLE (app text, severity text, problem text, hint text)
    LANGUAGE c VOLATILE AS 'MODULE_PATHNAME', 'pg_jwt_keys_findings';
COMMENT ON FUNCTION jwt._findings IS 'internal: the rows of jwt.health';

CREATE FUNCTION jwt._stray_members() RETURNS TABLE (member text, rightful_owner regrole, has_initial_privileges boolean)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT m.kind || ' ' || (pg_identify_object(d.classid, d.objid, 0)).identity, e.extowner, m.acl = i.initprivs
    FROM pg_extension e
    JOIN pg_depend d ON d.refclassid = e.tableoid AND d.refobjid = e.oid AND d.deptype = 'e'
    JOIN (SELECT 'TABLE', tableoid, oid, relowner, relacl FROM pg_class
          UNION ALL SELECT 'ROUTINE', tableoid, oid, proowner, proacl FROM pg_proc
          -- A table's row type and an array type go with what they were made from.
          UNION ALL SELECT 'TYPE', tableoid, oid, typowner, typacl FROM pg_type WHERE typrelid = 0 AND typelem = 0
    ) m (kind, catalog, id, owner, acl) ON m.catalog = d.classid AND m.id = d.objid
    LEFT JOIN pg_init_privs i ON i.classoid = d.classid AND i.objoid = d.objid AND i.objsubid = 0
    WHERE e.extname = 'pg_jwt_keys' AND m.owner <> e.extowner ORDER BY 1
$$;
COMMENT ON FUNCTION jwt._stray_members IS 'internal: the extension''s members that another role than its owner owns';

CREATE FUNCTION jwt._surroundings(app text) RETURNS TABLE (severity text, problem text, hint text)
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
COMMENT ON FUNCTION jwt._surroundings IS 'internal: what jwt.health finds outside the extension''s own rows';

CREATE VIEW jwt.apps WITH (security_barrier) AS
SELECT a.name COLLATE "default" AS app, a.issuer, a.issuer_aliases, a.audience, a.algorithms, a.rsa_bits,
       a.token_lifetime, a.max_token_lifetime, a.leeway, a.rotation_interval, a.rotation_anchor, a.min_key_age,
       a.jwks_max_age, a.jwks_stale_if_error, a.tenant_claim, a.created_at,
       a.session_idle_timeout, a.session_lifetime, a.refresh_reuse_window, a.audience_aliases, a.claim_rule
FROM jwt._app a, jwt._is_visible(a.id) visible WHERE visible AND NOT jwt._is_overwritten('_app', a.ctid);
COMMENT ON VIEW jwt.apps IS 'the settings of the apps on which the caller holds a privilege';

CREATE VIEW jwt.settings WITH (security_barrier) AS
SELECT a.name COLLATE "default" AS app, s.client COLLATE "default" AS client, s.settings
FROM jwt._app a, jwt._settings(a.name) s WHERE NOT jwt._is_overwritten('_app', a.ctid);
COMMENT ON VIEW jwt.settings IS 'every setting of those apps, in the form that jwt.configure takes';

CREATE VIEW jwt.keys WITH (security_barrier) AS
SELECT a.name COLLATE "default" AS app, NULLIF(k.tenant, '') COLLATE "default" AS tenant,
       named.kid, k.algorithm, k.state COLLATE "default" AS state, k.created_at, k.keep_until,
       CASE WHEN k.secret IS NOT NULL THEN k.sealed END AS sealed,
       jwt._public_jwk(k.public_key, k.algorithm, named.kid) AS public_jwk,
       jwt._public_pem(k.public_key, k.algorithm) AS public_pem, k.issuer
FROM jwt._app a JOIN jwt._key k ON k.app_id = a.id,
     LATERAL (SELECT COALESCE(k.shared_kid, k.kid) COLLATE "default" AS kid) named
WHERE jwt._is_visible(a.id) AND NOT jwt._is_overwritten('_app', a.ctid) AND NOT jwt._is_overwritten('_key', k.ctid);
COMMENT ON VIEW jwt.keys IS 'keys and their states, with public halves only';

CREATE VIEW jwt.grants WITH (security_barrier) AS
SELECT a.name COLLATE "default" AS app, g.privilege, r.oid::pg_catalog.regrole AS role
FROM jwt._app a JOIN jwt._grant g ON g.app_id = a.id JOIN pg_catalog.pg_roles r ON r.oid = g.role::pg_catalog.oid
WHERE jwt._is_visible(a.id) AND NOT jwt._is_overwritten('_app', a.ctid);
COMMENT ON VIEW jwt.grants IS 'which role holds which privilege on which app';

CREATE VIEW jwt.tenants WITH (security_barrier) AS
SELECT a.name COLLATE "default" AS app, t.name COLLATE "default" AS tenant, t.created_at
FROM jwt._app a JOIN jwt._tenant t ON t.app_id = a.id
WHERE jwt._is_visible(a.id) AND NOT jwt._is_overwritten('_app', a.ctid);
COMMENT ON VIEW jwt.tenants IS 'the organisations that have keys of their own';

-- This is no security barrier, so that a join can use an index. The alias "guarded" hides other apps' sessions from a
-- user's functions (see src/pg/guarded_scans.rs), and OFFSET 0 hides other apps. The subject keeps its collation, which
-- is that of its index.
CREATE VIEW jwt.sessions AS
SELECT a.name COLLATE "default" AS app, guarded.id, guarded.subject, guarded.claims, guarded.device, guarded.created_at,
       guarded.refreshed_at, latest.expires_at
FROM (SELECT id, name, session_changes FROM jwt._app
      WHERE jwt._sees_sessions(id) AND NOT jwt._is_overwritten('_app', ctid) OFFSET 0) a
JOIN jwt._session guarded ON guarded.app_id = a.id,
     LATERAL (SELECT CASE WHEN guarded.changes_seen < a.session_changes AND jwt._may_alter_session(
                                   a.id, a.session_changes, guarded.changes_seen, guarded.tenants, guarded.claims)
                          THEN jwt._session_end(a.name, guarded.id) ELSE guarded.expires_at END AS expires_at) latest
WHERE jwt._guards_scans() AND NOT guarded.ended AND latest.expires_at > pg_catalog.statement_timestamp()
  AND guarded.changes_seen < 9223372036854775807  -- or a call has found it to be over
  AND NOT jwt._is_overwritten('_session', guarded.ctid);
COMMENT ON VIEW jwt.sessions IS 'the live sessions of the apps for which the caller may sign or revoke';

CREATE VIEW jwt.events WITH (security_barrier) AS
SELECT e.app, e.id, e.at, e.actor, e.login, e.action, e.tenant, e.kid,
       CASE WHEN e.app_id >= 0 THEN e.detail
            WHEN jwt._sees_sessions(-e.app_id) THEN pg_catalog.concat_ws(' of ', e.detail, e.subject)
            WHEN e.subject IS NOT NULL THEN e.detail
            -- Releases before 0.4.0 wrote the subject at the end of the detail, and their dumps still have it there.
            ELSE pg_catalog.split_part(e.detail, ' of ', 1) END AS detail
FROM jwt._event e, jwt._is_visible(pg_catalog.abs(e.app_id)) visible WHERE visible;
COMMENT ON VIEW jwt.events IS 'who changed what, and when: the latest events of each app';

CREATE VIEW jwt.health AS SELECT f.app, f.severity, f.problem, f.hint FROM jwt._findings() f;
COMMENT ON VIEW jwt.health IS 'problems to alert on; no row means none';

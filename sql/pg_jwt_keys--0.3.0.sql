\echo Use "CREATE EXTENSION pg_jwt_keys" to load this file. \quit
-- CREATE EXTENSION adopts a schema named jwt that already exists. Whoever can create objects there could shadow the
-- extension's functions with overloads, and so be handed keys and tokens.
DO $$
DECLARE
    schema pg_catalog.pg_namespace := (SELECT n FROM pg_catalog.pg_namespace n WHERE n.nspname = 'jwt');
    creator pg_catalog.record;
    objects pg_catalog.int8 := (
        SELECT pg_catalog.count(*) FROM pg_catalog.pg_depend d
        WHERE d.refclassid = 'pg_catalog.pg_namespace'::pg_catalog.regclass AND d.refobjid = schema.oid
          AND d.classid <> 'pg_catalog.pg_extension'::pg_catalog.regclass
          AND d.classid <> 'pg_catalog.pg_default_acl'::pg_catalog.regclass);
    hint CONSTANT pg_catalog.text := 'Rename or drop the schema, and CREATE EXTENSION makes a new one.';
BEGIN
    IF NOT (SELECT r.rolsuper FROM pg_catalog.pg_roles r WHERE r.oid = schema.nspowner) THEN
        RAISE 'schema "jwt" is owned by a role that is not a superuser' USING ERRCODE = '55000', HINT = hint;
    END IF;
    IF objects > 0 THEN
        RAISE 'schema "jwt" is not empty' USING ERRCODE = '55000', HINT = hint;
    END IF;
    FOR creator IN
        SELECT a.grantee, r.rolname FROM pg_catalog.aclexplode(schema.nspacl) a
        LEFT JOIN pg_catalog.pg_roles r ON r.oid = a.grantee
        WHERE a.privilege_type = 'CREATE' AND r.rolsuper IS NOT TRUE
    LOOP
        -- What the owner's default privileges gave a new schema is taken back in privileges.sql.
        IF NOT EXISTS (
            SELECT FROM pg_catalog.pg_default_acl d, pg_catalog.aclexplode(d.defaclacl) a
            WHERE d.defaclrole = schema.nspowner AND d.defaclobjtype = 'n'
              AND a.grantee = creator.grantee AND a.privilege_type = 'CREATE')
        THEN
            RAISE 'a role that is not a superuser can create objects in schema "jwt"' USING ERRCODE = '55000',
                HINT = pg_catalog.format('Run: REVOKE CREATE ON SCHEMA jwt FROM %s;',
                                         COALESCE(pg_catalog.quote_ident(creator.rolname), 'PUBLIC'));
        END IF;
    END LOOP;
END
$$;

COMMENT ON SCHEMA jwt IS 'pg_jwt_keys: apps, keys and tokens';

CREATE FUNCTION jwt.version() RETURNS text
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_version';
COMMENT ON FUNCTION jwt.version IS 'the version and the signature engine';

-- Before any function that an older library lacks.
DO $$
DECLARE
    loaded CONSTANT pg_catalog.text := pg_catalog.split_part(jwt.version(), ' ', 2);
BEGIN
    IF loaded IN ('0.1.0', '0.2.0') THEN
        RAISE 'this connection has loaded version % of the pg_jwt_keys library', loaded USING ERRCODE = '55000',
            HINT = 'Connect again. If the library is in shared_preload_libraries, restart the server first.';
    END IF;
END
$$;
-- The library reads and writes these tables directly, by the names of columns and indexes: see src/store/schema.rs.
-- There are no foreign keys and no sequences, so that the tables restore and replicate in any order.

CREATE TYPE jwt._role;
CREATE FUNCTION jwt._role_in(pg_catalog.cstring) RETURNS jwt._role
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_role_in';
CREATE FUNCTION jwt._role_out(jwt._role) RETURNS pg_catalog.cstring
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_role_out';
CREATE FUNCTION jwt._role_recv(pg_catalog.internal) RETURNS jwt._role
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_role_recv';
CREATE FUNCTION jwt._role_send(jwt._role) RETURNS pg_catalog.bytea
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_role_send';
CREATE TYPE jwt._role (
    INPUT = jwt._role_in, OUTPUT = jwt._role_out, RECEIVE = jwt._role_recv, SEND = jwt._role_send, LIKE = pg_catalog.oid
);
CREATE CAST (jwt._role AS pg_catalog.oid) WITHOUT FUNCTION AS IMPLICIT;
COMMENT ON TYPE jwt._role IS 'internal: a role, stored by OID and dumped by name; a missing role is nobody';
COMMENT ON FUNCTION jwt._role_in IS 'internal: input of jwt._role';
COMMENT ON FUNCTION jwt._role_out IS 'internal: output of jwt._role';
COMMENT ON FUNCTION jwt._role_recv IS 'internal: binary input of jwt._role';
COMMENT ON FUNCTION jwt._role_send IS 'internal: binary output of jwt._role';
COMMENT ON CAST (jwt._role AS pg_catalog.oid) IS 'internal: the OID in a jwt._role';

CREATE TABLE jwt._app (
    id                  bigint NOT NULL,
    name                text COLLATE "C" PRIMARY KEY,
    created_at          timestamptz NOT NULL,
    issuer              text,
    issuer_aliases      text[] NOT NULL,
    audience            text,
    algorithms          text[] NOT NULL,
    rsa_bits            integer NOT NULL,
    token_lifetime      interval NOT NULL,
    max_token_lifetime  interval NOT NULL,
    leeway              interval NOT NULL,
    rotation_interval   interval NOT NULL,
    rotation_anchor     timestamptz NOT NULL,
    min_key_age         interval NOT NULL,
    jwks_max_age        interval NOT NULL,
    jwks_stale_if_error interval NOT NULL,
    tenant_claim        text,
    caches_until        timestamptz NOT NULL,
    -- The defaults are for the rows in a dump of an earlier version.
    session_idle_timeout interval NOT NULL DEFAULT '30 days',
    session_lifetime     interval NOT NULL DEFAULT '1 year',
    refresh_reuse_window interval NOT NULL DEFAULT '30 seconds',
    audience_aliases     text[] NOT NULL DEFAULT '{}',
    claim_rule           jsonpath,
    earlier_token_lifetime interval,                  -- the longest earlier one or client's; NULL if not known
    session_changes        bigint NOT NULL DEFAULT 0, -- the last number in jwt._session_change
    later_settings         jsonb NOT NULL DEFAULT '{}'  -- those with no column, as jwt.configure takes them
) USING heap;
COMMENT ON TABLE jwt._app IS 'internal: apps and their settings; see the view jwt.apps';

-- No NOT NULL and no CHECK: a failed one prints the whole row, secret and all.
CREATE TABLE jwt._key (
    app_id           bigint,
    kid              text COLLATE "C",
    tenant           text COLLATE "C",  -- '' for the app's own keys
    algorithm        text,
    origin           text,
    state            text COLLATE "C",
    created_at       timestamptz,
    since            timestamptz,
    ready_at         timestamptz,
    keep_until       timestamptz,
    longest_lifetime interval,
    matches_no_kid   boolean,
    thumbprint       text COLLATE "C",
    public_key       bytea,             -- SubjectPublicKeyInfo
    sealed           boolean,
    secret           bytea,             -- PKCS#8 or an HMAC secret
    -- These are for other issuers' keys.
    issuer           text,              -- the only iss that it vouches for
    x5t              text[],            -- thumbprints of its certificate
    shared_kid       text,              -- its real kid, if a key of another type has that too
    PRIMARY KEY (app_id, kid)
) USING heap;
CREATE INDEX _key_by_state ON jwt._key (app_id, tenant, state);
CREATE INDEX _key_by_thumbprint ON jwt._key (app_id, thumbprint);
CREATE INDEX _key_by_sealed ON jwt._key (sealed);
-- pg_read_all_data can read pg_statistic and TOAST tables, where row security does not reach. A thumbprint would let
-- it test guesses at an HMAC secret.
ALTER TABLE jwt._key
    ALTER secret SET STORAGE PLAIN, ALTER secret SET STATISTICS 0,
    ALTER thumbprint SET STORAGE PLAIN, ALTER thumbprint SET STATISTICS 0,
    ALTER kid SET STATISTICS 0;
COMMENT ON TABLE jwt._key IS 'internal: keys; see the view jwt.keys';

CREATE TABLE jwt._grant (
    app_id    bigint,
    id        bigint,
    role      jwt._role NOT NULL,
    privilege text NOT NULL,
    PRIMARY KEY (app_id, id)
) USING heap;
COMMENT ON TABLE jwt._grant IS 'internal: privileges on apps; see the view jwt.grants';

CREATE TABLE jwt._tenant (
    app_id     bigint,
    name       text COLLATE "C",
    created_at timestamptz NOT NULL,
    PRIMARY KEY (app_id, name)
) USING heap;
COMMENT ON TABLE jwt._tenant IS 'internal: tenants; see the view jwt.tenants';

CREATE TABLE jwt._client (
    app_id   bigint,
    name     text COLLATE "C",
    settings jsonb NOT NULL,  -- what it overrides, as jwt.configure takes it
    PRIMARY KEY (app_id, name)
) USING heap;
COMMENT ON TABLE jwt._client IS 'internal: the settings of clients; see the view jwt.settings';

CREATE TABLE jwt._event (
    app_id bigint,
    id     bigint,
    app    text NOT NULL,
    at     timestamptz NOT NULL,
    actor  text NOT NULL,
    login  text NOT NULL,
    action text NOT NULL,
    tenant text,
    kid    text,
    detail text,
    place  bigint,  -- see src/store/event.rs
    PRIMARY KEY (app_id, id)
) USING heap;
ALTER TABLE jwt._event ALTER kid SET STATISTICS 0, ALTER detail SET STATISTICS 0;
COMMENT ON TABLE jwt._event IS 'internal: the latest events of each app; see the view jwt.events';

CREATE TABLE jwt._revoked_token (
    app_id     bigint,
    id         uuid,
    expires_at timestamptz,
    PRIMARY KEY (app_id, id, expires_at)
) USING heap;
COMMENT ON TABLE jwt._revoked_token IS 'internal: revoked and consumed tokens, by jti or by a hash';

CREATE TABLE jwt._revoked_subject (
    app_id     bigint,
    id         uuid,
    revoked_at timestamptz,
    PRIMARY KEY (app_id, id, revoked_at)
) USING heap;
COMMENT ON TABLE jwt._revoked_subject IS 'internal: subjects whose earlier tokens are revoked, by a hash';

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
    retried_at   timestamptz,           -- the last retry since refreshed_at
    changes_seen bigint NOT NULL DEFAULT 0,  -- the last number in jwt._session_change that expires_at and ended follow
    PRIMARY KEY (app_id, id)
) USING heap WITH (fillfactor = 85);
CREATE INDEX _session_by_subject ON jwt._session (app_id, subject);
-- Row security does not reach pg_statistic and TOAST. The salt would lead from a stolen token to the next.
ALTER TABLE jwt._session
    ALTER salt SET STORAGE PLAIN, ALTER salt SET STATISTICS 0,
    ALTER claims SET STATISTICS 0, ALTER device SET STATISTICS 0;
COMMENT ON TABLE jwt._session IS 'internal: login sessions, with hashes of their refresh tokens; see the view jwt.sessions';

-- A row has either the timeouts or the tenant. See src/lifecycle/session_change.rs.
CREATE TABLE jwt._session_change (
    app_id       bigint,
    number       bigint,
    client       text COLLATE "C",  -- '' for the whole app
    made_at      timestamptz NOT NULL,
    idle_timeout interval,
    lifetime     interval,
    tenant       text,
    tenant_claim text,
    PRIMARY KEY (app_id, number, client)
) USING heap;
COMMENT ON TABLE jwt._session_change IS 'internal: new timeouts and dropped tenants that sessions may have yet to see';

-- Apart from jwt._app, because a write there empties every connection's caches.
CREATE TABLE jwt._rotation (
    app_id bigint PRIMARY KEY,
    ran_at timestamptz NOT NULL
) USING heap;
COMMENT ON TABLE jwt._rotation IS 'internal: when jwt.rotate last ran for each app; see the view jwt.health';

CREATE FUNCTION jwt._changed() RETURNS trigger LANGUAGE c AS 'MODULE_PATHNAME', 'pg_jwt_keys_changed';
COMMENT ON FUNCTION jwt._changed IS 'internal: tells every connection of a row written by replication, a restore or SQL';

CREATE FUNCTION jwt._guard_truncate() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT pg_has_role((SELECT c.relowner FROM pg_class c WHERE c.oid = TG_RELID), 'USAGE') THEN
        RAISE 'permission denied for table %', TG_TABLE_NAME USING ERRCODE = '42501';
    END IF;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION jwt._guard_truncate IS 'internal: keeps TRUNCATE, which row security lets through, to the owner';

DO $$
DECLARE
    name pg_catalog.text;
BEGIN
    FOREACH name IN ARRAY '{_app, _key, _grant, _tenant, _event, _revoked_token, _revoked_subject, _session, _rotation,
        _session_change, _client}'::pg_catalog.text[]
    LOOP
        PERFORM pg_catalog.pg_extension_config_dump(pg_catalog.format('jwt.%I', name)::pg_catalog.regclass, '');
        -- With no policy, row security closes a table to pg_read_all_data and pg_write_all_data too.
        -- VACUUM locks a table against readers to truncate it, and a standby would queue every request behind that lock.
        EXECUTE pg_catalog.format($ddl$
            ALTER TABLE jwt.%1$I SET (vacuum_truncate = off, toast.vacuum_truncate = off);
            ALTER TABLE jwt.%1$I ENABLE ROW LEVEL SECURITY;
            CREATE TRIGGER guard_truncate BEFORE TRUNCATE ON jwt.%1$I EXECUTE FUNCTION jwt._guard_truncate();
        $ddl$, name);
        -- For the tables that connections cache. Logical replication fires only triggers that are enabled always.
        CONTINUE WHEN name NOT IN ('_app', '_key', '_grant', '_tenant', '_session_change', '_client');
        EXECUTE pg_catalog.format($ddl$
            CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON jwt.%1$I
                FOR EACH ROW EXECUTE FUNCTION jwt._changed();
            ALTER TABLE jwt.%1$I ENABLE ALWAYS TRIGGER changed;
        $ddl$, name);
    END LOOP;
END
$$;
-- The public functions. They run with the caller's rights and check jwt.grant themselves.
-- COST makes the planner test cheaper conditions first. The accessors keep the least, because they answer from memory.
-- A test holds each declaration to its function in src/api/.

-- Apps

CREATE FUNCTION jwt.create_app(
    app text,
    issuer text = NULL, issuer_aliases text[] = NULL, audience text = NULL, algorithms text[] = NULL,
    rsa_bits integer = NULL, token_lifetime interval = NULL, max_token_lifetime interval = NULL, leeway interval = NULL,
    rotation_interval interval = NULL, rotation_anchor timestamptz = NULL, min_key_age interval = NULL,
    jwks_max_age interval = NULL, jwks_stale_if_error interval = NULL, tenant_claim text = NULL,
    session_idle_timeout interval = NULL, session_lifetime interval = NULL, refresh_reuse_window interval = NULL,
    audience_aliases text[] = NULL, claim_rule jsonpath = NULL, if_not_exists boolean = false
) RETURNS void
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_create_app';
COMMENT ON FUNCTION jwt.create_app IS 'creates an app: its schema if missing, its keys and the schema''s functions';

CREATE FUNCTION jwt.alter_app(
    app text,
    issuer text = NULL, issuer_aliases text[] = NULL, audience text = NULL, algorithms text[] = NULL,
    rsa_bits integer = NULL, token_lifetime interval = NULL, max_token_lifetime interval = NULL, leeway interval = NULL,
    rotation_interval interval = NULL, rotation_anchor timestamptz = NULL, min_key_age interval = NULL,
    jwks_max_age interval = NULL, jwks_stale_if_error interval = NULL, tenant_claim text = NULL,
    session_idle_timeout interval = NULL, session_lifetime interval = NULL, refresh_reuse_window interval = NULL,
    audience_aliases text[] = NULL, claim_rule jsonpath = NULL
) RETURNS void
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_alter_app';
COMMENT ON FUNCTION jwt.alter_app IS 'changes the settings named; NULL keeps one and '''' clears a text setting';

CREATE FUNCTION jwt.configure(app text, settings jsonb, client text = NULL) RETURNS void
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_configure';
COMMENT ON FUNCTION jwt.configure IS 'changes the settings named in a JSON object; a null gives one back its default';

CREATE FUNCTION jwt.drop_app(app text, if_exists boolean = false) RETURNS void
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_drop_app';
COMMENT ON FUNCTION jwt.drop_app IS 'removes an app''s keys, grants, cron job and functions, but not its schema';

CREATE FUNCTION jwt.repair_app(app text) RETURNS void
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_repair_app';
COMMENT ON FUNCTION jwt.repair_app IS 'creates an app''s schema and its functions again';

CREATE FUNCTION jwt.grant(app text, privilege text, role regrole) RETURNS void
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_grant';
COMMENT ON FUNCTION jwt.grant IS 'gives a role the sign, revoke, rotate, monitor or admin privilege on an app';

CREATE FUNCTION jwt.revoke_grant(app text, privilege text, role regrole) RETURNS void
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_revoke_grant';
COMMENT ON FUNCTION jwt.revoke_grant IS 'takes back what jwt.grant gave';

CREATE FUNCTION jwt.add_tenant(app text, tenant text) RETURNS void
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_add_tenant';
COMMENT ON FUNCTION jwt.add_tenant IS 'gives an organisation rotating keys and a key set of its own';

CREATE FUNCTION jwt.drop_tenant(app text, tenant text) RETURNS void
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_drop_tenant';
COMMENT ON FUNCTION jwt.drop_tenant IS 'removes a tenant''s keys; the tokens they signed stop verifying';

-- Tokens

CREATE FUNCTION jwt.sign(
    app text, claims jsonb = '{}', expires_in interval = NULL, algorithm text = NULL, static_key boolean = false,
    headers jsonb = NULL
) RETURNS text
    LANGUAGE c VOLATILE PARALLEL SAFE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_sign';
COMMENT ON FUNCTION jwt.sign IS 'mints a token';

CREATE FUNCTION jwt.verify(app text, token text, audience text = NULL, require jsonb = NULL, typ text = NULL)
    RETURNS jsonb
    LANGUAGE c STABLE PARALLEL SAFE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_verify';
COMMENT ON FUNCTION jwt.verify IS 'the claims of a valid token; raises 28000 for any other';

CREATE FUNCTION jwt.try_verify(
    app text, token text, audience text = NULL, require jsonb = NULL, typ text = NULL,
    OUT valid boolean, OUT reason text, OUT claims jsonb
) RETURNS record
    LANGUAGE c STABLE PARALLEL SAFE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_try_verify';
COMMENT ON FUNCTION jwt.try_verify IS 'like jwt.verify, but gives the reason for a refusal instead of raising it';

CREATE FUNCTION jwt.decode_unverified(token text, OUT header jsonb, OUT claims jsonb) RETURNS record
    LANGUAGE c IMMUTABLE PARALLEL SAFE COST 100 AS 'MODULE_PATHNAME', 'pg_jwt_keys_decode_unverified';
COMMENT ON FUNCTION jwt.decode_unverified IS 'what a token says, with no check at all';

-- Keys

CREATE FUNCTION jwt.rotate(app text, force boolean = false)
    RETURNS TABLE (app text, tenant text, algorithm text, kid text, action text)
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_rotate';
COMMENT ON FUNCTION jwt.rotate IS 'rotates what is due, or with force every current key, and removes what has run out';

CREATE FUNCTION jwt.rotate_all() RETURNS TABLE (app text, tenant text, algorithm text, kid text, action text)
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_rotate_all';
COMMENT ON FUNCTION jwt.rotate_all IS
    'jwt.rotate for every app that the caller may rotate; one app''s failure stops no other';

CREATE FUNCTION jwt.schedule_rotation(app text, schedule text = '0 * * * *') RETURNS bigint
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_schedule_rotation';
COMMENT ON FUNCTION jwt.schedule_rotation IS 'creates or replaces the app''s pg_cron job, and gives its id';

CREATE FUNCTION jwt.unschedule_rotation(app text) RETURNS void
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_unschedule_rotation';
COMMENT ON FUNCTION jwt.unschedule_rotation IS 'removes the app''s pg_cron job';

CREATE FUNCTION jwt.add_static_key(app text, algorithm text = NULL) RETURNS text
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_add_static_key';
COMMENT ON FUNCTION jwt.add_static_key IS 'adds a key that never rotates, for long-lived tokens, and gives its kid';

CREATE FUNCTION jwt.revoke_key(app text, kid text, reason text = NULL) RETURNS void
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_revoke_key';
COMMENT ON FUNCTION jwt.revoke_key IS 'unpublishes a key and erases its secret at once; its tokens stop verifying';

CREATE FUNCTION jwt.reseal() RETURNS bigint
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_reseal';
COMMENT ON FUNCTION jwt.reseal IS 'seals every private key under the first master key, and gives their number';

CREATE FUNCTION jwt.jwks(app text, tenant text = NULL) RETURNS jsonb
    LANGUAGE c STABLE PARALLEL SAFE COST 100 AS 'MODULE_PATHNAME', 'pg_jwt_keys_jwks';
COMMENT ON FUNCTION jwt.jwks IS 'the public key set of an app or tenant';

CREATE FUNCTION jwt.jwks_response(
    app text, if_none_match text = NULL, tenant text = NULL, OUT status integer, OUT headers jsonb, OUT body text
) RETURNS record
    LANGUAGE c STABLE PARALLEL SAFE COST 100 AS 'MODULE_PATHNAME', 'pg_jwt_keys_jwks_response';
COMMENT ON FUNCTION jwt.jwks_response IS 'the key set as an HTTP response';

CREATE FUNCTION jwt.discovery(app text, jwks_uri text = NULL) RETURNS jsonb
    LANGUAGE c STABLE PARALLEL SAFE COST 100 AS 'MODULE_PATHNAME', 'pg_jwt_keys_discovery';
COMMENT ON FUNCTION jwt.discovery IS 'the app''s discovery document';

-- Row-level security

CREATE FUNCTION jwt.authenticate(app text, token text) RETURNS jsonb
    LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_authenticate';
COMMENT ON FUNCTION jwt.authenticate IS 'verifies a token and makes it the identity of this transaction';

CREATE FUNCTION jwt.claims(app text) RETURNS jsonb
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_claims';
COMMENT ON FUNCTION jwt.claims IS 'the verified claims of this transaction''s token, or NULL';

CREATE FUNCTION jwt.claim(app text, name text) RETURNS text
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_claim';
COMMENT ON FUNCTION jwt.claim IS 'one verified claim as text, or NULL';

CREATE FUNCTION jwt.claim_uuid(app text, name text) RETURNS uuid
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_claim_uuid';
COMMENT ON FUNCTION jwt.claim_uuid IS 'one verified claim as a uuid, or NULL';

CREATE FUNCTION jwt.claim_bigint(app text, name text) RETURNS bigint
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_claim_bigint';
COMMENT ON FUNCTION jwt.claim_bigint IS 'one verified claim as a bigint, or NULL';

CREATE FUNCTION jwt.has_claim(app text, name text, value text) RETURNS boolean
    LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_has_claim';
COMMENT ON FUNCTION jwt.has_claim IS
    'whether a verified claim is the value, an array with it, or a scope list with it';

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

-- Revocation

CREATE FUNCTION jwt.revoke_token(app text, token text) RETURNS void
    LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_revoke_token';
COMMENT ON FUNCTION jwt.revoke_token(text, text) IS 'revokes a token that verifies under one of the app''s keys';

CREATE FUNCTION jwt.revoke_token(app text, jti text, expires_at timestamptz) RETURNS void
    LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_revoke_jti';
COMMENT ON FUNCTION jwt.revoke_token(text, text, timestamptz) IS
    'revokes the token with this jti, which expires at the time given';

CREATE FUNCTION jwt.revoke_subject(app text, subject text) RETURNS void
    LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_revoke_subject';
COMMENT ON FUNCTION jwt.revoke_subject IS 'revokes every token issued to this sub so far';

CREATE FUNCTION jwt.consume(app text, token text, audience text = NULL, require jsonb = NULL, typ text = NULL)
    RETURNS jsonb
    LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_consume';
COMMENT ON FUNCTION jwt.consume IS 'verifies and revokes in one step, for single-use tokens';

-- Sessions. The first two return tables of one row: as plain records, (jwt.refresh(...)).* would run once per column.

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

CREATE FUNCTION jwt.revoke_access_tokens(app text, subject text) RETURNS bigint
    LANGUAGE c VOLATILE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_revoke_access_tokens';
COMMENT ON FUNCTION jwt.revoke_access_tokens IS 'refuses the access tokens that a subject''s sessions have given out; they live on';

-- Keys from elsewhere

CREATE FUNCTION jwt.import_key(
    app text, key text, state text = 'static', kid text = NULL, algorithm text = NULL, password text = NULL,
    matches_no_kid boolean = false
) RETURNS text
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_import_key';
COMMENT ON FUNCTION jwt.import_key IS 'imports a JWK, PEM or SuperTokens key, and gives its kid';

CREATE FUNCTION jwt.import_key(
    app text, key bytea, state text = 'static', kid text = NULL, algorithm text = NULL, password text = NULL,
    matches_no_kid boolean = false
) RETURNS text
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_import_key_file';
COMMENT ON FUNCTION jwt.import_key(text, bytea, text, text, text, text, boolean) IS
    'imports a key from the bytes of its file, and gives its kid';

CREATE FUNCTION jwt.import_keystore(
    app text, keystore bytea, password text, alias text = NULL, state text = 'static', kid text = NULL,
    algorithm text = NULL, matches_no_kid boolean = false
) RETURNS text
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_import_keystore';
COMMENT ON FUNCTION jwt.import_keystore IS 'imports one entry of a PKCS#12 keystore, and gives its kid';

CREATE FUNCTION jwt.import_secret(
    app text, secret bytea, state text = 'static', kid text = NULL, algorithm text = NULL,
    matches_no_kid boolean = false
) RETURNS text
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_import_secret';
COMMENT ON FUNCTION jwt.import_secret IS 'imports an HMAC secret, and gives its kid';

CREATE FUNCTION jwt.export_key(app text, kid text, format text = 'jwk') RETURNS text
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_export_key';
COMMENT ON FUNCTION jwt.export_key IS 'a private key as jwk or pem';

CREATE FUNCTION jwt.trust_jwks(app text, jwks text, algorithm text = NULL)
    RETURNS TABLE (kid text, action text, reason text)
    LANGUAGE c VOLATILE COST 10000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_trust_jwks';
COMMENT ON FUNCTION jwt.trust_jwks IS 'replaces the set of another issuer''s keys that the app trusts';

CREATE FUNCTION jwt.sign_with(
    claims jsonb, key text, algorithm text = NULL, expires_in interval = NULL, headers jsonb = NULL
) RETURNS text
    LANGUAGE c VOLATILE PARALLEL SAFE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_sign_with';
COMMENT ON FUNCTION jwt.sign_with(jsonb, text, text, interval, jsonb) IS
    'mints a token with a JWK or PEM key, and no app';

CREATE FUNCTION jwt.verify_with(
    token text, key text, algorithm text = NULL, issuer text = NULL, audience text = NULL, as_of timestamptz = NULL
) RETURNS jsonb
    LANGUAGE c STABLE PARALLEL SAFE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_verify_with';
COMMENT ON FUNCTION jwt.verify_with(text, text, text, text, text, timestamptz) IS
    'verifies a token with a JWK or PEM key or a key set, and no app';

CREATE FUNCTION jwt.sign_with(
    claims jsonb, key bytea, algorithm text = NULL, expires_in interval = NULL, headers jsonb = NULL
) RETURNS text
    LANGUAGE c VOLATILE PARALLEL SAFE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_sign_with_secret';
COMMENT ON FUNCTION jwt.sign_with(jsonb, bytea, text, interval, jsonb) IS
    'mints a token with an HMAC secret, and no app';

CREATE FUNCTION jwt.verify_with(
    token text, key bytea, algorithm text = NULL, issuer text = NULL, audience text = NULL, as_of timestamptz = NULL
) RETURNS jsonb
    LANGUAGE c STABLE PARALLEL SAFE COST 1000 AS 'MODULE_PATHNAME', 'pg_jwt_keys_verify_with_secret';
COMMENT ON FUNCTION jwt.verify_with(text, bytea, text, text, text, timestamptz) IS
    'verifies a token with an HMAC secret, and no app';
-- The functions in an app's schema. They only add the app's name, so whoever owns or may execute them gains nothing.
-- These helpers have the caller's rights, and so give nothing to anyone who calls them directly either.

CREATE FUNCTION jwt._app_functions(OUT name text, OUT parameters text, OUT arguments text, OUT result text, OUT traits text)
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
COMMENT ON FUNCTION jwt._app_functions IS 'internal: the functions that an app''s schema gets';

-- Found by what they call, wherever they are: left behind under another name or schema, they would make its policies
-- trust the next app of this name.
CREATE FUNCTION jwt._functions_of(app text) RETURNS TABLE (oid oid, proname name, pronamespace oid, proowner oid)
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
COMMENT ON FUNCTION jwt._functions_of IS 'internal: the functions that create_app made for this app';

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

CREATE FUNCTION jwt._create_functions(app text, keep boolean = false) RETURNS void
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
COMMENT ON FUNCTION jwt._create_functions IS 'internal: creates an app''s schema and its functions';

CREATE FUNCTION jwt._drop_functions(app text) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    functions text := (SELECT string_agg(p.oid::regprocedure::text, ', ') FROM jwt._functions_of(app) p);
BEGIN
    IF functions IS NOT NULL THEN
        EXECUTE format('DROP FUNCTION %s RESTRICT', functions);
    END IF;
EXCEPTION WHEN dependent_objects_still_exist THEN
    GET STACKED DIAGNOSTICS functions = PG_EXCEPTION_DETAIL;
    RAISE dependent_objects_still_exist USING
        MESSAGE = format('cannot drop app "%s" because other objects depend on its functions', app),
        DETAIL = functions, HINT = 'Drop or change those objects first.';
END
$$;
COMMENT ON FUNCTION jwt._drop_functions IS 'internal: drops an app''s functions';
-- pg_cron lives in one database of a cluster and may come and go, so it is looked for at each call.
-- These helpers have the caller's rights; the library calls them as the extension's owner.

CREATE FUNCTION jwt._has_cron() RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_catalog.pg_extension e WHERE e.extname = 'pg_cron');
COMMENT ON FUNCTION jwt._has_cron IS 'internal: whether pg_cron is in this database';

-- Without the library loaded, the setting is only a placeholder that anyone may have set.
CREATE FUNCTION jwt._cron_database() RETURNS text LANGUAGE sql STABLE
RETURN (SELECT s.setting FROM pg_catalog.pg_settings s WHERE s.name = 'cron.database_name');
COMMENT ON FUNCTION jwt._cron_database IS 'internal: the database that pg_cron runs in, if it is loaded';

-- Names are shared by all databases, and pg_cron 1.4 cuts them at 63 bytes.
CREATE FUNCTION jwt._job_name(app text) RETURNS text LANGUAGE sql STABLE SET quote_all_identifiers = off
RETURN (
    SELECT 'jwt_rotate ' || CASE WHEN pg_catalog.octet_length(n) <= 52 THEN n ELSE pg_catalog.left(
        pg_catalog.encode(pg_catalog.sha256(pg_catalog.convert_to(n, 'UTF8')), 'hex'), 32) END
    FROM pg_catalog.format('%I.%I', pg_catalog.current_database(), app) n);
COMMENT ON FUNCTION jwt._job_name IS 'internal: the name of an app''s pg_cron job';

CREATE FUNCTION jwt._job_command(app text) RETURNS text LANGUAGE sql STABLE
RETURN pg_catalog.format('SELECT jwt.rotate(%L)', app);
COMMENT ON FUNCTION jwt._job_command IS 'internal: the command of an app''s pg_cron job';

CREATE FUNCTION jwt._require_cron(command_elsewhere text) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    home text := jwt._cron_database();
    libraries text;
BEGIN
    IF home IS NULL THEN
        SELECT string_agg(quote_literal(btrim(l, ' "')), ', ') INTO libraries
        FROM unnest(string_to_array(current_setting('shared_preload_libraries'), ',') || '{pg_cron}') l;
        RAISE 'pg_cron is not loaded in this server' USING ERRCODE = '55000', HINT = format(
            'Install pg_cron and run: ALTER SYSTEM SET shared_preload_libraries = %s; Add cron.database_name = %L to '
            'postgresql.conf, restart the server, and run: CREATE EXTENSION pg_cron;', libraries, current_database());
    ELSIF home <> current_database() THEN
        RAISE 'pg_cron lives in database "%"', home USING ERRCODE = '55000',
            HINT = format('Connect to that database and run: %s', command_elsewhere);
    ELSIF NOT jwt._has_cron() THEN
        RAISE 'extension pg_cron is not created in this database' USING ERRCODE = '55000',
            HINT = 'Run: CREATE EXTENSION pg_cron;';
    END IF;
END
$$;
COMMENT ON FUNCTION jwt._require_cron IS 'internal: fails, with the command to run, unless pg_cron is here';

CREATE FUNCTION jwt._schedule(app text, schedule text, role_oid text) RETURNS bigint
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
COMMENT ON FUNCTION jwt._schedule IS 'internal: creates or replaces an app''s pg_cron job';

CREATE FUNCTION jwt._unschedule(app text, insist boolean = false) RETURNS bigint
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
COMMENT ON FUNCTION jwt._unschedule IS 'internal: removes an app''s pg_cron job, and says how many there were';

CREATE FUNCTION jwt._may_rotate(app_id bigint, role regrole) RETURNS boolean
    LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'pg_jwt_keys_may_rotate';
COMMENT ON FUNCTION jwt._may_rotate IS 'internal: whether a role has the rotate privilege on an app';

CREATE FUNCTION jwt._overdue_after(rotation_interval interval) RETURNS interval
    LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'pg_jwt_keys_overdue_after';
COMMENT ON FUNCTION jwt._overdue_after IS 'internal: how late a rotation may be before jwt.health reports it';

CREATE FUNCTION jwt._job_findings(app text) RETURNS TABLE (severity text, problem text, hint text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
DECLARE
    jobs bigint[];
    subject jwt._app := (SELECT a FROM jwt._app a WHERE a.name = app AND NOT jwt._is_overwritten('_app', a.ctid));
    -- An old snapshot may show two versions of this row.
    ran_at timestamptz := (SELECT max(r.ran_at) FROM jwt._rotation r WHERE r.app_id = subject.id);
BEGIN
    -- An app that only verifies needs a job once there is something to prune.
    IF subject.algorithms = '{}'
        AND NOT EXISTS (SELECT FROM jwt._key k WHERE k.app_id = subject.id AND k.state = 'retired')
        AND NOT EXISTS (SELECT FROM jwt._revoked_token t WHERE t.app_id = subject.id)
    THEN
        RETURN;
    END IF;
    IF jwt._cron_database() <> current_database() THEN
        IF coalesce(ran_at, subject.created_at) < clock_timestamp() - jwt._overdue_after(subject.rotation_interval) THEN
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
        WHERE j.jobid = ANY (jobs) AND r.rolcanlogin AND jwt._may_rotate(subject.id, r.oid))
    THEN
        RETURN QUERY VALUES ('warning', 'the role of the rotation job cannot log in or may not rotate',
                             format('Run: SELECT jwt.schedule_rotation(%L);', app));
    ELSIF (SELECT d.status FROM cron.job_run_details d WHERE d.jobid = ANY (jobs) AND d.status IN ('succeeded', 'failed')
           ORDER BY d.runid DESC LIMIT 1) = 'failed' THEN
        RETURN QUERY VALUES ('warning', 'the last run of the rotation job failed', 'See cron.job_run_details.');
    END IF;
END
$$;
COMMENT ON FUNCTION jwt._job_findings IS 'internal: what jwt.health says about an app''s job';
-- A view reads with its owner's rights, and would write with them too. Each has two things in its FROM, so that it is
-- not automatically updatable and pg_write_all_data cannot write through it.

CREATE FUNCTION jwt._is_visible(app_id bigint) RETURNS boolean
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_is_visible';
COMMENT ON FUNCTION jwt._is_visible IS 'internal: whether the caller holds any privilege on an app';

CREATE FUNCTION jwt._sees_sessions(app_id bigint) RETURNS boolean
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_sees_sessions';
COMMENT ON FUNCTION jwt._sees_sessions IS 'internal: whether the caller may sign or revoke for an app';

CREATE FUNCTION jwt._session_end(app text, session_id uuid) RETURNS timestamptz
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_session_end';
COMMENT ON FUNCTION jwt._session_end IS 'internal: when a session runs out, after the changes that it has yet to see';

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

-- The subject keeps its collation, so that a condition on it can use the index.
CREATE VIEW jwt.sessions WITH (security_barrier) AS
SELECT a.name COLLATE "default" AS app, s.id, s.subject, s.claims, s.device, s.created_at, s.refreshed_at, latest.expires_at
FROM jwt._app a JOIN jwt._session s ON s.app_id = a.id,
     LATERAL (SELECT CASE WHEN s.changes_seen >= a.session_changes THEN s.expires_at
                          ELSE jwt._session_end(a.name, s.id) END AS expires_at) latest
WHERE jwt._sees_sessions(a.id) AND NOT s.ended AND latest.expires_at > pg_catalog.statement_timestamp()
  AND NOT jwt._is_overwritten('_app', a.ctid) AND NOT jwt._is_overwritten('_session', s.ctid);
COMMENT ON VIEW jwt.sessions IS 'the live sessions of the apps for which the caller may sign or revoke';

CREATE VIEW jwt.events WITH (security_barrier) AS
SELECT e.app, e.id, e.at, e.actor, e.login, e.action, e.tenant, e.kid,
       -- A session's event ends in its subject.
       CASE WHEN e.app_id < 0 AND NOT jwt._sees_sessions(-e.app_id) THEN pg_catalog.split_part(e.detail, ' of ', 1)
            ELSE e.detail END AS detail
FROM jwt._event e, jwt._is_visible(pg_catalog.abs(e.app_id)) visible WHERE visible;
COMMENT ON VIEW jwt.events IS 'who changed what, and when: the latest events of each app';

CREATE VIEW jwt.health AS SELECT f.app, f.severity, f.problem, f.hint FROM jwt._findings() f;
COMMENT ON VIEW jwt.health IS 'problems to alert on; no row means none';
-- The installing role's default privileges have been applied to everything above. Start again from nothing.
DO $$
DECLARE
    grantee pg_catalog.text;
BEGIN
    FOR grantee IN
        SELECT 'PUBLIC'
        UNION
        SELECT a.grantee::pg_catalog.regrole::pg_catalog.text
        FROM pg_catalog.pg_default_acl d, pg_catalog.aclexplode(d.defaclacl) a
        WHERE a.grantee <> 0 AND a.grantee <> (SELECT r.oid FROM pg_catalog.pg_roles r WHERE r.rolname = CURRENT_USER)
    LOOP
        EXECUTE pg_catalog.format($ddl$
            REVOKE ALL ON SCHEMA jwt FROM %1$s CASCADE;
            REVOKE ALL ON ALL TABLES IN SCHEMA jwt FROM %1$s;
            REVOKE ALL ON ALL FUNCTIONS IN SCHEMA jwt FROM %1$s;
        $ddl$, grantee);
    END LOOP;
END
$$;

GRANT USAGE ON SCHEMA jwt TO PUBLIC;
-- The views show only the caller's apps, and the functions check jwt.grant.
GRANT SELECT ON jwt.apps, jwt.settings, jwt.keys, jwt.grants, jwt.tenants, jwt.sessions, jwt.events, jwt.health TO PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA jwt TO PUBLIC;

-- There is no app yet to hold a grant, so EXECUTE is the privilege.
REVOKE EXECUTE ON FUNCTION jwt.create_app FROM PUBLIC;
-- On a table of one's own, this trigger would empty every connection's caches at will.
REVOKE EXECUTE ON FUNCTION jwt._changed FROM PUBLIC;
-- These read the server's settings and everybody's jobs, and are of use to the extension's owner alone.
REVOKE EXECUTE ON FUNCTION jwt._schedule, jwt._unschedule, jwt._require_cron, jwt._job_findings, jwt._surroundings,
    jwt._may_rotate, jwt._overdue_after, jwt._drop_functions FROM PUBLIC;

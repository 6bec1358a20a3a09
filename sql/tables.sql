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
    later_settings         jsonb NOT NULL DEFAULT '{}', -- those with no column, unless they have their default
    postdated_until        timestamptz,               -- see src/store/revoked_subject.rs
    caches_dated_at        timestamptz                -- when caches_until was worked out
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
    shared_kid       text,              -- its real kid, if another entry of its set has that too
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
    subject text,   -- of a session's event
    PRIMARY KEY (app_id, id)
) USING heap;
ALTER TABLE jwt._event ALTER kid SET STATISTICS 0, ALTER detail SET STATISTICS 0, ALTER subject SET STATISTICS 0;
COMMENT ON TABLE jwt._event IS 'internal: the latest events of each app; see the view jwt.events';

CREATE TABLE jwt._revoked_token (
    app_id     bigint,
    id         uuid,
    expires_at timestamptz,
    revoked_at timestamptz,  -- these two say when and how; see src/store/revoked_token.rs
    consumed   boolean,
    PRIMARY KEY (app_id, id, expires_at)
) USING heap;
COMMENT ON TABLE jwt._revoked_token IS 'internal: revoked and consumed tokens, by jti or by a hash';

CREATE TABLE jwt._revoked_subject (
    app_id     bigint,
    id         uuid,
    revoked_at timestamptz,
    redated_to timestamptz,  -- see src/store/revoked_subject.rs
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
    expires_by_lifetime boolean,        -- or else by the idle timeout
    ended_at     timestamptz,
    cause        text,
    ended_by     text,
    PRIMARY KEY (app_id, id)
) USING heap WITH (fillfactor = 85);
CREATE INDEX _session_by_subject ON jwt._session (app_id, subject);
-- Row security does not reach pg_statistic and TOAST. The salt would lead from a stolen token to the next.
ALTER TABLE jwt._session
    ALTER salt SET STORAGE PLAIN, ALTER salt SET STATISTICS 0,
    ALTER claims SET STATISTICS 0, ALTER device SET STATISTICS 0;
COMMENT ON TABLE jwt._session IS 'internal: login sessions, with hashes of their refresh tokens; see the view jwt.sessions';

-- rotate moves a session here once it is over.
CREATE TABLE jwt._ended_session (
    app_id      bigint,
    id          uuid,
    created_at  timestamptz NOT NULL,
    ended_at    timestamptz,
    kept_from   timestamptz NOT NULL,  -- when its retention starts, even if ended_at is not known
    subject     text COLLATE "C" NOT NULL,
    cause       text,
    ended_by    text,
    shared_hash bytea NOT NULL,
    device      jsonb,
    PRIMARY KEY (app_id, id)
) USING heap;
CREATE INDEX _ended_session_by_subject ON jwt._ended_session (app_id, subject);
CREATE INDEX _ended_session_by_time ON jwt._ended_session (app_id, kept_from);
ALTER TABLE jwt._ended_session ALTER subject SET STATISTICS 0, ALTER device SET STATISTICS 0;
COMMENT ON TABLE jwt._ended_session IS 'internal: the records of ended sessions; see the view jwt.ended_sessions';

-- No NOT NULL, for the same reason as in jwt._key.
CREATE TABLE jwt._session_secret (
    app_id   bigint PRIMARY KEY,
    hmac_key uuid  -- 16 random bytes, in a type that is never moved to TOAST
) USING heap;
ALTER TABLE jwt._session_secret ALTER hmac_key SET STATISTICS 0;
COMMENT ON TABLE jwt._session_secret IS 'internal: the key by which each app knows a refresh token whose session it has lost';

-- last_used_at comes first, because it is overwritten in place: see src/pg/table/stamp.rs.
CREATE TABLE jwt._api_key (
    last_used_at timestamptz NOT NULL,  -- -infinity for never
    app_id       bigint,
    id           uuid,
    hash         uuid NOT NULL,         -- see src/lifecycle/api_key.rs
    created_at   timestamptz NOT NULL,
    ends_at      timestamptz NOT NULL,  -- the earlier of expires_at and revoked_at, or infinity
    expires_at   timestamptz,
    subject      text COLLATE "C" NOT NULL,
    name         text NOT NULL,
    hint         text NOT NULL,
    claims       jsonb NOT NULL,
    revoked_at   timestamptz,
    cause        text,
    revoked_by   text,
    PRIMARY KEY (app_id, id)
) USING heap;
CREATE INDEX _api_key_by_hash ON jwt._api_key (app_id, hash);
CREATE INDEX _api_key_by_subject ON jwt._api_key (app_id, subject, ends_at);
CREATE INDEX _api_key_by_end ON jwt._api_key (app_id, ends_at);
ALTER TABLE jwt._api_key ALTER hash SET STATISTICS 0, ALTER name SET STATISTICS 0, ALTER claims SET STATISTICS 0;
COMMENT ON TABLE jwt._api_key IS 'internal: API keys, by their hashes; see the view jwt.api_keys';

-- A row has the timeouts, the tenant or the window. See src/lifecycle/session_change.rs.
CREATE TABLE jwt._session_change (
    app_id       bigint,
    number       bigint,
    client       text COLLATE "C",  -- '' for the whole app
    made_at      timestamptz NOT NULL,
    idle_timeout interval,
    lifetime     interval,
    tenant       text,
    tenant_claim text,
    earlier_window interval,        -- the refresh_reuse_window before the change
    made_by      text,              -- the role that dropped the tenant
    PRIMARY KEY (app_id, number, client)
) USING heap;
COMMENT ON TABLE jwt._session_change IS 'internal: new timeouts and dropped tenants that sessions may have yet to see';

-- Apart from jwt._app, because a write there empties every connection's caches.
CREATE TABLE jwt._rotation (
    app_id         bigint PRIMARY KEY,  -- negative for the app's last change to keys: see src/store/key_change.rs
    ran_at         timestamptz NOT NULL,
    committed_at   timestamptz NOT NULL DEFAULT 'infinity',  -- of that change, if it is known
    earlier_run    timestamptz,         -- for these two, see src/lifecycle/clock.rs
    left_postdated boolean NOT NULL DEFAULT false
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
        _session_change, _client, _session_secret, _ended_session, _api_key}'::pg_catalog.text[]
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

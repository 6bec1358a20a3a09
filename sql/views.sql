-- A view reads with its owner's rights, and would write with them too. Each has two things in its FROM, so that it is
-- not automatically updatable and pg_write_all_data cannot write through it.

CREATE FUNCTION jwt._is_visible(app_id bigint) RETURNS boolean
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_is_visible';
COMMENT ON FUNCTION jwt._is_visible IS 'internal: whether the caller holds any privilege on an app';

CREATE FUNCTION jwt._sees_sessions(app_id bigint) RETURNS boolean
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_sees_sessions';
COMMENT ON FUNCTION jwt._sees_sessions IS 'internal: whether the caller has the inspect privilege on an app';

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

CREATE FUNCTION jwt._session_ending(app text, session_id uuid) RETURNS TABLE (ended_at timestamptz, cause text, ended_by text)
    LANGUAGE c STABLE STRICT PARALLEL SAFE ROWS 1 COST 100 AS 'MODULE_PATHNAME', 'pg_jwt_keys_session_ending';
COMMENT ON FUNCTION jwt._session_ending IS 'internal: how a session ended; no row if it is live';

CREATE FUNCTION jwt._on_record_since(app text) RETURNS timestamptz
    LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'pg_jwt_keys_on_record_since';
COMMENT ON FUNCTION jwt._on_record_since IS 'internal: how far back an app keeps ended sessions; NULL without inspect';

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
SELECT a.name AS app, guarded.id, guarded.subject, guarded.claims, guarded.device, guarded.created_at,
       guarded.refreshed_at, latest.expires_at
FROM (SELECT id, name COLLATE "default" AS name, session_changes FROM jwt._app
      WHERE jwt._sees_sessions(id) AND NOT jwt._is_overwritten('_app', ctid) OFFSET 0) a
JOIN jwt._session guarded ON guarded.app_id = a.id,
     LATERAL (SELECT CASE WHEN guarded.changes_seen < a.session_changes AND jwt._may_alter_session(
                                   a.id, a.session_changes, guarded.changes_seen, guarded.tenants, guarded.claims)
                          THEN jwt._session_end(a.name, guarded.id) ELSE guarded.expires_at END AS expires_at) latest
WHERE jwt._guards_scans() AND NOT guarded.ended AND latest.expires_at > pg_catalog.statement_timestamp()
  AND guarded.changes_seen < 9223372036854775807  -- or a call has found it to be over
  AND NOT jwt._is_overwritten('_session', guarded.ctid);
COMMENT ON VIEW jwt.sessions IS 'the live sessions of the apps on which the caller has the inspect privilege';

CREATE VIEW jwt.ended_sessions WITH (security_barrier) AS
WITH apps AS NOT MATERIALIZED (
    SELECT a.id, a.name, a.session_changes, since FROM jwt._app a, jwt._on_record_since(a.name) since
    WHERE jwt._sees_sessions(a.id) AND NOT jwt._is_overwritten('_app', a.ctid))
SELECT app COLLATE "default" AS app, id, subject, device, created_at, ended_at, cause, ended_by FROM (
    SELECT a.name AS app, e.id, e.subject, e.device, e.created_at, e.ended_at, e.cause, e.ended_by
    FROM apps a JOIN jwt._ended_session e ON e.app_id = a.id WHERE e.kept_from > a.since
    UNION ALL
    -- Those that rotate has yet to move.
    SELECT a.name, s.id, s.subject, s.device, s.created_at, e.ended_at, e.cause, e.ended_by
    FROM apps a JOIN jwt._session s ON s.app_id = a.id, jwt._session_ending(a.name, s.id) e
    WHERE (s.ended OR s.expires_at <= pg_catalog.statement_timestamp() OR s.changes_seen <> a.session_changes)
      AND COALESCE(e.ended_at, pg_catalog.statement_timestamp()) > a.since AND NOT jwt._is_overwritten('_session', s.ctid)
      -- An old snapshot still shows a row that its own transaction has moved.
      AND NOT EXISTS (SELECT FROM jwt._ended_session moved WHERE (moved.app_id, moved.id) = (s.app_id, s.id))) ended;
COMMENT ON VIEW jwt.ended_sessions IS 'when and why each session ended, for as long as its app keeps that';

CREATE VIEW jwt.api_keys WITH (security_barrier) AS
SELECT a.name COLLATE "default" AS app, k.id, k.subject, k.name, k.hint, k.claims, k.created_at, k.expires_at,
       NULLIF(k.last_used_at, '-infinity') AS last_used_at, k.revoked_at
FROM jwt._app a JOIN jwt._api_key k ON k.app_id = a.id, jwt._on_record_since(a.name) since
WHERE jwt._sees_sessions(a.id) AND k.ends_at > since
  AND NOT jwt._is_overwritten('_app', a.ctid) AND NOT jwt._is_overwritten('_api_key', k.ctid);
COMMENT ON VIEW jwt.api_keys IS 'API keys without their secrets: the live ones, and ended ones for as long as their app keeps those';

CREATE VIEW jwt.events WITH (security_barrier) AS
SELECT e.app, e.id, e.at, e.actor, e.login, e.action, e.tenant, e.kid,
       CASE WHEN e.app_id >= 0 THEN e.detail
            WHEN jwt._sees_sessions(-e.app_id) THEN pg_catalog.concat_ws(' of ', e.detail, e.subject)
            WHEN e.subject IS NOT NULL THEN e.detail
            -- Releases before 0.4.0 wrote the subject at the end of the detail, and their dumps still have it there.
            ELSE pg_catalog.split_part(e.detail, ' of ', 1) END AS detail
FROM jwt._event e, jwt._is_visible(pg_catalog.abs(e.app_id)) visible WHERE visible;
COMMENT ON VIEW jwt.events IS 'who changed what, and when: the latest events of each app';

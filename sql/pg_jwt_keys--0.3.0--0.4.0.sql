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

CALL jwt._adopt_strays();
DROP PROCEDURE jwt._adopt_strays;

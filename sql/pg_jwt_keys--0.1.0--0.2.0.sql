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

DO $$
BEGIN
    LOCK jwt._app, jwt._revoked_token, jwt._revoked_subject;
EXCEPTION WHEN lock_not_available THEN
    RAISE lock_not_available USING MESSAGE = 'another transaction is using the tables of pg_jwt_keys',
        DETAIL = 'Nothing was changed.', HINT = 'Run the update again.';
END
$$;

-- Every update must alter this table, so that each connection looks at the catalog's version again. The 0.1.0 library
-- does not look, but it refuses a table whose number of columns, dropped ones included, has changed.
ALTER TABLE jwt._app ADD fence boolean;
ALTER TABLE jwt._app DROP fence;

DROP TRIGGER changed ON jwt._revoked_token;
DROP TRIGGER changed ON jwt._revoked_subject;
DROP TYPE jwt._revocation_signal;

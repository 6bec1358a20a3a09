-- The web application's database. As a superuser: psql --set origin=https://app.example --file schema.sql

CREATE ROLE web LOGIN;   -- the server connects as this, and has no privilege on the app
CREATE ROLE accounts;    -- may sign and revoke, and owns the functions that need to

CREATE SCHEMA api;       -- what web may use
CREATE SCHEMA private;
CREATE EXTENSION IF NOT EXISTS pg_jwt_keys;
CREATE EXTENSION pgcrypto SCHEMA private;
SELECT jwt.create_app('auth', issuer => :'origin', audience => :'origin' || '/api', algorithms => '{ES256}');
SELECT jwt.grant('auth', 'sign', 'accounts'), jwt.grant('auth', 'revoke', 'accounts');
GRANT USAGE ON SCHEMA api, auth TO web, accounts;
GRANT USAGE ON SCHEMA private TO accounts;

-- Tables, and who sees which rows

CREATE TABLE api.users (
    id            uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    email         text NOT NULL UNIQUE CHECK (email = lower(email)),
    password_hash text NOT NULL,
    role          text NOT NULL DEFAULT 'editor' CHECK (role IN ('reader', 'editor', 'admin')),
    disabled      boolean NOT NULL DEFAULT false
);
CREATE TABLE private.organisations (
    id   uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    name text NOT NULL CHECK (length(name) BETWEEN 1 AND 100)
);
CREATE TABLE private.members (
    user_id uuid REFERENCES api.users ON DELETE CASCADE,
    org_id  uuid REFERENCES private.organisations ON DELETE CASCADE,
    since   timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (user_id, org_id)
);
CREATE TABLE private.services (id text PRIMARY KEY, secret_hash bytea NOT NULL);   -- which may introspect
CREATE TABLE api.notes (
    id     bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    org_id uuid NOT NULL REFERENCES private.organisations ON DELETE CASCADE,
    body   text NOT NULL CHECK (length(body) BETWEEN 1 AND 1000)
);
CREATE INDEX ON api.notes (org_id);
GRANT SELECT, INSERT, UPDATE ON api.users, private.organisations, private.members TO accounts;
GRANT SELECT ON private.services TO accounts;

ALTER TABLE api.notes ENABLE ROW LEVEL SECURITY;
GRANT SELECT, INSERT ON api.notes TO web;
CREATE POLICY read_own ON api.notes FOR SELECT USING (org_id = auth.jwt_claim_uuid('orgId'));
CREATE POLICY write_own ON api.notes FOR INSERT
    WITH CHECK (org_id = auth.jwt_claim_uuid('orgId') AND auth.jwt_claim('role') IN ('editor', 'admin'));

ALTER TABLE api.users ENABLE ROW LEVEL SECURITY;
GRANT SELECT (id, email, role, disabled), UPDATE (role, disabled) ON api.users TO web;
CREATE POLICY admins_manage_others ON api.users TO web
    USING (auth.jwt_claim('role') = 'admin' AND id <> auth.jwt_claim_uuid('sub'));
CREATE POLICY accounts_see_all ON api.users TO accounts USING (true);

-- A user's claims, and making a change to them count at once

-- The organisation is the one that the session asked for, while the user is a member, and otherwise their first.
CREATE FUNCTION private.claims_for(claims jsonb) RETURNS jsonb STABLE SECURITY DEFINER
BEGIN ATOMIC
    SELECT claims - 'wantedOrg' || jsonb_build_object('email', u.email, 'role', u.role, 'orgId', (
        SELECT m.org_id FROM private.members m WHERE m.user_id = u.id
        ORDER BY m.org_id::text IS DISTINCT FROM claims ->> 'wantedOrg', m.since LIMIT 1))
    FROM api.users u WHERE u.id = (claims ->> 'sub')::uuid AND NOT u.disabled;
END;

CREATE FUNCTION private.user_changed() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF TG_OP = 'DELETE' OR NEW.disabled OR NEW.password_hash <> OLD.password_hash THEN
        PERFORM jwt.revoke_subject('auth', OLD.id::text);         -- logs them out everywhere
    ELSE
        PERFORM jwt.revoke_access_tokens('auth', OLD.id::text);   -- their next request refreshes
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER changed AFTER UPDATE OR DELETE ON api.users FOR EACH ROW EXECUTE FUNCTION private.user_changed();

CREATE FUNCTION private.member_left() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM jwt.revoke_access_tokens('auth', OLD.user_id::text);
    RETURN NULL;
END $$;
CREATE TRIGGER changed AFTER UPDATE OR DELETE ON private.members FOR EACH ROW EXECUTE FUNCTION private.member_left();

-- Organisations

CREATE FUNCTION private.found(founder uuid, name text) RETURNS void
BEGIN ATOMIC
    WITH org AS (INSERT INTO private.organisations (name) VALUES (found.name) RETURNING id)
    INSERT INTO private.members (user_id, org_id) SELECT founder, id FROM org;
END;

CREATE FUNCTION api.add_organisation(name text) RETURNS void SECURITY DEFINER
RETURN private.found(auth.jwt_claim_uuid('sub'), name);

CREATE FUNCTION api.organisations() RETURNS TABLE (id uuid, name text) STABLE SECURITY DEFINER
BEGIN ATOMIC
    SELECT o.id, o.name FROM private.organisations o JOIN private.members m ON m.org_id = o.id
    WHERE m.user_id = auth.jwt_claim_uuid('sub') ORDER BY m.since;
END;

-- Not under orgId, which policies trust: with no claims function, the stored claims are signed as they are.
CREATE FUNCTION api.switch_to(org uuid) RETURNS void SECURITY DEFINER
BEGIN ATOMIC
    SELECT jwt.update_session(s.app, s.id, s.claims || jsonb_build_object('wantedOrg', org))
    FROM jwt.sessions s WHERE s.app = 'auth' AND s.id = auth.jwt_claim_uuid('sid');
END;

-- Accounts and sessions

CREATE FUNCTION api.sign_up(email text, password text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    user_id uuid;
BEGIN
    -- bcrypt ignores everything after 72 bytes. An address is printable ASCII, so that it hides no space.
    IF (octet_length(password) BETWEEN 8 AND 72 AND email ~ '^[!-~]+@[!-~]+$' AND length(email) <= 254) IS NOT TRUE THEN
        RAISE 'Give an email address, and a password of 8 to 72 bytes.';
    END IF;
    INSERT INTO api.users (email, password_hash) VALUES (lower(email), private.crypt(password, private.gen_salt('bf', 10)))
    ON CONFLICT DO NOTHING RETURNING id INTO user_id;
    IF NOT FOUND THEN
        RAISE 'This email address has an account.';
    END IF;
    PERFORM private.found(user_id, 'Personal');
END $$;

-- No row is a refusal.
CREATE FUNCTION api.login(email text, password text, client text, device text)
RETURNS TABLE (access_token text, refresh_token text, expires_in integer)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    account api.users := (SELECT u FROM api.users u WHERE u.email = lower(login.email));
    -- An unknown address takes as long to refuse as a wrong password.
    tried text := private.crypt(password, coalesce(account.password_hash, private.gen_salt('bf', 10)));
BEGIN
    -- The lock makes this wait for a change to the user, so it cannot slip in with an old password.
    PERFORM FROM api.users u WHERE u.id = account.id AND u.password_hash = tried AND NOT u.disabled FOR SHARE;
    IF FOUND AND octet_length(password) <= 72 THEN   -- bcrypt would take a 72-byte password with anything appended
        RETURN QUERY SELECT s.access_token, s.refresh_token, s.expires_in FROM auth.jwt_start_session(
            jsonb_build_object('sub', account.id, 'client_id', client), jsonb_build_object('name', left(device, 200))) s;
    END IF;
END $$;

-- No row is a refusal, and not an error: that would roll back the ending of a stolen session.
CREATE FUNCTION api.refresh(token text, clients text[])
RETURNS TABLE (access_token text, refresh_token text, expires_in integer, client text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    FOR access_token, refresh_token, expires_in IN
        SELECT r.access_token, r.refresh_token, r.expires_in FROM jwt.refresh('auth', token) r WHERE r.valid
    LOOP
        client := (jwt.decode_unverified(access_token)).claims ->> 'client_id';
        IF (client = ANY (clients)) IS NOT TRUE THEN
            RAISE invalid_grantor;   -- another client's token: undo the refresh
        END IF;
        RETURN NEXT;
    END LOOP;
EXCEPTION WHEN invalid_grantor THEN
    RETURN;
END $$;

CREATE FUNCTION api.devices() RETURNS TABLE (id uuid, name text, last_seen timestamptz, is_this boolean)
STABLE SECURITY DEFINER
BEGIN ATOMIC
    SELECT s.id, s.device ->> 'name', s.refreshed_at, s.id = auth.jwt_claim_uuid('sid')
    FROM jwt.sessions s WHERE s.app = 'auth' AND s.subject = auth.jwt_claim('sub') ORDER BY s.created_at;
END;

CREATE FUNCTION api.log_out_device(id uuid) RETURNS boolean SECURITY DEFINER
RETURN (SELECT jwt.end_session('auth', d.id) FROM api.devices() d WHERE d.id = log_out_device.id);

-- For OAuth clients and other services

-- A refresh token ends its session. An access token is revoked alone. Anything else is ignored.
CREATE FUNCTION api.revoke(token text) RETURNS void SECURITY DEFINER
BEGIN ATOMIC
    SELECT auth.jwt_logout(token);
    SELECT jwt.revoke_token('auth', token) WHERE (jwt.try_verify('auth', token)).valid;
END;

-- A service's secret is long and random, so a plain hash keeps it safe.
CREATE FUNCTION api.is_service(id text, secret text) RETURNS boolean STABLE SECURITY DEFINER
RETURN EXISTS (SELECT FROM private.services s
               WHERE s.id = is_service.id AND s.secret_hash = sha256(convert_to(secret, 'UTF8')));

-- Every function above but api.refresh runs as accounts, and only web may call those in api.
SELECT format('ALTER FUNCTION %s OWNER TO accounts', oid::regprocedure) FROM pg_proc
WHERE prosecdef AND pronamespace IN ('api'::regnamespace, 'private'::regnamespace) \gexec
REVOKE EXECUTE ON ALL FUNCTIONS IN SCHEMA api FROM PUBLIC;
REVOKE EXECUTE ON FUNCTION private.claims_for, private.user_changed, private.member_left FROM PUBLIC;
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA api TO web;

SELECT jwt.configure('auth', '{"claims_function": "private.claims_for", "session_token_type": "at+jwt"}');
SELECT jwt.configure('auth', '{"session_lifetime": "12 hours"}', client => 'browser');   -- without "remember me"
SELECT jwt.configure('auth', '{"refresh_reuse_window": "30 days"}', client => 'phone');

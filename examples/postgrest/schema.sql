-- A whole backend for PostgREST. README.md explains the arrangement.

CREATE ROLE web;                                           -- serves every request, and has no privilege on the app
CREATE ROLE authenticator LOGIN NOINHERIT IN ROLE web;     -- PostgREST connects as this
CREATE ROLE accounts;                                      -- owns the few functions that need a privilege
GRANT accounts TO CURRENT_USER;

CREATE SCHEMA api;       -- the only schema that is exposed
CREATE SCHEMA private;
CREATE EXTENSION IF NOT EXISTS pg_jwt_keys;
CREATE EXTENSION pgcrypto SCHEMA private;
SELECT jwt.create_app('auth', issuer => 'https://auth.example', audience => 'api', algorithms => '{ES256}');
SELECT jwt.grant('auth', 'sign', 'accounts'), jwt.grant('auth', 'revoke', 'accounts');
SELECT jwt.configure('auth', '{"self_service": true}');
GRANT USAGE ON SCHEMA api, auth, private TO web, accounts;
GRANT CREATE ON SCHEMA api, private TO accounts;

CREATE TABLE private.users (
    id            uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    email         text NOT NULL UNIQUE CHECK (email = lower(email)),
    password_hash text NOT NULL
);
GRANT SELECT, INSERT, UPDATE ON private.users TO accounts;

-- Every request

-- PostgREST checks a Bearer token itself first, with this key set. It calls this when it starts and reloads.
-- Give it only the types of key that it knows. If it cannot read a set, it uses that public text as an HMAC secret.
CREATE FUNCTION private.configure() RETURNS text
RETURN set_config('pgrst.jwt_secret', jsonb_build_object('keys',
    jsonb_path_query_array(jwt.jwks('auth'), '$.keys[*] ? (@.kty == "RSA" || @.kty == "EC" || @.kty == "OKP")'))::text, true);
GRANT USAGE ON SCHEMA private TO authenticator;

-- It then runs this, which also knows of logouts, revoked keys and API keys.
-- A request with no Authorization header goes on with no identity.
CREATE FUNCTION private.authenticate() RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    header text := current_setting('request.headers')::json ->> 'authorization';
    reason text;
BEGIN
    IF header IS NOT NULL THEN
        reason := (auth.jwt_try_authenticate(regexp_replace(header, '^Token +', '', 'i'))).reason;
    END IF;
    IF reason IS NOT NULL THEN
        RAISE SQLSTATE 'PT401' USING MESSAGE = reason;
    END IF;
END
$$;

-- Unlike RAISE, this keeps what the transaction has written.
CREATE FUNCTION private.refuse(status integer, reason text) RETURNS json
BEGIN ATOMIC
    SELECT set_config('response.status', status::text, true);
    SELECT json_build_object('message', reason);
END;

-- Accounts and sessions

CREATE FUNCTION api.sign_up(email text, password text) RETURNS json
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- bcrypt ignores everything after 72 bytes. An address is printable ASCII, so that it hides no space.
    IF (octet_length(password) BETWEEN 8 AND 72 AND email ~ '^[!-~]+@[!-~]+$' AND length(email) <= 254) IS NOT TRUE THEN
        RETURN private.refuse(400, 'an email address and a password of 8 to 72 bytes are needed');
    END IF;
    INSERT INTO private.users (email, password_hash)
    VALUES (lower(email), private.crypt(password, private.gen_salt('bf', 10))) ON CONFLICT DO NOTHING;
    RETURN CASE WHEN FOUND THEN json_build_object('email', lower(email))
                ELSE private.refuse(409, 'this email address has an account') END;
END
$$;

CREATE FUNCTION api.login(email text, password text, device text = NULL) RETURNS json
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    account private.users := (SELECT u FROM private.users u WHERE u.email = lower(login.email));
    -- An unknown address takes as long to refuse as a wrong password.
    hash text := private.crypt(password, coalesce(account.password_hash, private.gen_salt('bf', 10)));
BEGIN
    -- The lock makes this wait for a change to the user, so it cannot slip in with an old password.
    PERFORM FROM private.users u WHERE u.id = account.id AND u.password_hash = hash AND octet_length(password) <= 72 FOR SHARE;
    IF NOT FOUND THEN
        RETURN private.refuse(401, 'wrong email address or password');
    END IF;
    RETURN (SELECT to_json(s) FROM auth.jwt_start_session(
        jsonb_build_object('sub', account.id, 'scope', 'notes:read notes:write'),
        jsonb_build_object('name', left(device, 100))) s);
END
$$;

CREATE FUNCTION api.refresh(refresh_token text) RETURNS json
BEGIN ATOMIC
    SELECT CASE WHEN r.valid THEN (to_jsonb(r) - 'valid' - 'reason')::json ELSE private.refuse(401, r.reason) END
    FROM auth.jwt_refresh(refresh.refresh_token) r;
END;

CREATE FUNCTION api.logout(refresh_token text) RETURNS boolean RETURN auth.jwt_logout(refresh_token);

-- These five need no privilege. The extension refuses them to anything but a live session.
CREATE FUNCTION api.devices() RETURNS TABLE (id uuid, name text, last_seen timestamptz, is_this boolean) STABLE
BEGIN ATOMIC
    SELECT s.id, s.device ->> 'name', s.refreshed_at, s.is_current FROM jwt.my_sessions('auth') s;
END;

CREATE FUNCTION api.log_out_device(id uuid) RETURNS boolean RETURN jwt.end_my_session('auth', id);

CREATE FUNCTION api.create_api_key(name text, scopes text[]) RETURNS json
RETURN (SELECT to_json(k) FROM jwt.create_my_api_key('auth', name, scopes) k);

CREATE FUNCTION api.api_keys() RETURNS SETOF json STABLE
BEGIN ATOMIC
    SELECT to_json(k) FROM jwt.my_api_keys('auth') k;
END;

CREATE FUNCTION api.revoke_api_key(id uuid) RETURNS boolean RETURN jwt.revoke_my_api_key('auth', id);

-- A user who is deleted, or who has a new password, is logged out everywhere and loses their API keys.
CREATE FUNCTION private.shut_out() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM jwt.revoke_subject('auth', OLD.id::text) WHERE OLD.password_hash IS DISTINCT FROM NEW.password_hash;
    RETURN NULL;
END
$$;
CREATE TRIGGER shut_out AFTER UPDATE OR DELETE ON private.users FOR EACH ROW EXECUTE FUNCTION private.shut_out();
REVOKE EXECUTE ON FUNCTION private.shut_out FROM PUBLIC;

ALTER FUNCTION private.shut_out OWNER TO accounts;
ALTER FUNCTION api.sign_up OWNER TO accounts;
ALTER FUNCTION api.login OWNER TO accounts;

-- The key set, for other services

CREATE FUNCTION api.jwks() RETURNS json STABLE LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    response record := jwt.jwks_response('auth', current_setting('request.headers')::json ->> 'if-none-match');
BEGIN
    PERFORM set_config('response.status', response.status::text, true);
    PERFORM set_config('response.headers', json_agg(json_build_object(key, value))::text, true)
    FROM jsonb_each_text(response.headers);
    RETURN response.body;
END
$$;

-- The application's own data

CREATE TABLE api.notes (
    id    bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    owner uuid NOT NULL DEFAULT auth.jwt_claim_uuid('sub') REFERENCES private.users,
    body  text NOT NULL
);
CREATE INDEX ON api.notes (owner);
ALTER TABLE api.notes ENABLE ROW LEVEL SECURITY;
-- A scope limits an API key only where a policy asks for it.
CREATE POLICY read_own ON api.notes FOR SELECT USING (owner = auth.jwt_claim_uuid('sub') AND auth.jwt_has_claim('scope', 'notes:read'));
CREATE POLICY write_own ON api.notes USING (owner = auth.jwt_claim_uuid('sub') AND auth.jwt_has_claim('scope', 'notes:write'));
GRANT SELECT, INSERT, UPDATE, DELETE ON api.notes TO web;

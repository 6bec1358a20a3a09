-- The baseline: HS256 in plain SQL over pgcrypto, with the secret as an argument.
CREATE EXTENSION pgcrypto;
CREATE SCHEMA plain;

CREATE FUNCTION plain.to_url(data bytea) RETURNS text LANGUAGE sql IMMUTABLE
RETURN translate(encode(data, 'base64'), E'+/=\n', '-_');

CREATE FUNCTION plain.from_url(part text) RETURNS bytea LANGUAGE sql IMMUTABLE
RETURN decode(rpad(translate(part, '-_', '+/'), (length(part) + 3) / 4 * 4, '='), 'base64');

CREATE FUNCTION plain.mac(input text, secret text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN plain.to_url(hmac(input, secret, 'sha256'));

-- The caller supplies every claim, exp and jti included.
CREATE FUNCTION plain.sign(claims jsonb, secret text) RETURNS text LANGUAGE sql STABLE
RETURN (
    WITH signed AS MATERIALIZED (
        SELECT plain.to_url('{"alg":"HS256","typ":"JWT"}') || '.' || plain.to_url(convert_to(claims::text, 'UTF8')) AS input)
    SELECT input || '.' || plain.mac(input, secret) FROM signed);

-- Checks the signature and exp, and nothing else.
CREATE FUNCTION plain.verify(token text, secret text) RETURNS jsonb LANGUAGE sql STABLE
RETURN (
    WITH checked AS MATERIALIZED (
        SELECT convert_from(plain.from_url(part[2]), 'UTF8')::jsonb AS claims FROM string_to_array(token, '.') part
        WHERE part[3] = plain.mac(part[1] || '.' || part[2], secret))
    SELECT claims FROM checked WHERE (claims ->> 'exp')::numeric > extract(epoch FROM now()));

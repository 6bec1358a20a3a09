-- The walk-through that `make demo` runs.
\pset footer off
\pset pager off

\echo
\echo '== 1. Create an app. It gets a schema, a current key and a next key.'
SELECT jwt.create_app('shop', issuer => 'https://auth.example', audience => 'api', algorithms => '{ES256}') \gset
SELECT kid, algorithm, state FROM jwt.keys WHERE app = 'shop' ORDER BY state;

\echo '== 2. Log in a user of each of two organisations. Each gets an access token and a refresh token.'
SELECT access_token AS ann, refresh_token AS ann_refresh FROM shop.jwt_start_session('{"sub": "ann", "orgId": "acme"}') \gset
SELECT access_token AS bob, refresh_token AS bob_refresh FROM shop.jwt_start_session('{"sub": "bob", "orgId": "globex"}') \gset
\echo :ann
\echo :ann_refresh
\echo

\echo '== 3. Verify the access token. With other claims under the same signature, it is refused.'
SELECT key AS claim, value FROM jsonb_each_text(shop.jwt_verify(:'ann'));
SELECT valid, reason FROM jwt.try_verify('shop', replace(:'ann', split_part(:'ann', '.', 2), split_part(:'bob', '.', 2)));

\echo '== 4. The key set that other services fetch. The next key is in it before it signs.'
SELECT jsonb_pretty(shop.jwt_jwks()) AS jwks \gset
\echo :jwks
\echo

\echo '== 5. Rotate. jwt.schedule_rotation() would have pg_cron do this.'
SELECT kid, action FROM shop.jwt_rotate(force => true);

\echo '== 6. The old token still verifies: its key is kept until every token it signed has expired.'
SELECT shop.jwt_verify(:'ann') ->> 'sub' AS sub, state AS its_key, keep_until::date
FROM jwt.keys WHERE kid = (jwt.decode_unverified(:'ann')).header ->> 'kid';

\echo '== 7. Guard a table:  CREATE POLICY own_org ON orders USING (org = shop.jwt_claim(''orgId''))'
CREATE TABLE orders (org text, item text);
INSERT INTO orders VALUES ('acme', 'anvil'), ('acme', 'rocket'), ('globex', 'laser');
ALTER TABLE orders ENABLE ROW LEVEL SECURITY;
CREATE POLICY own_org ON orders USING (org = shop.jwt_claim('orgId'));
CREATE ROLE web;
GRANT USAGE ON SCHEMA shop TO web;
GRANT SELECT ON orders TO web;
SET ROLE web;

\echo 'With the token of ann:'
BEGIN;
SELECT shop.jwt_authenticate(:'ann') \gset
SELECT * FROM orders;
COMMIT;

\echo 'With the token of bob:'
BEGIN;
SELECT shop.jwt_authenticate(:'bob') \gset
SELECT * FROM orders;
COMMIT;

\echo 'With no token:'
SELECT count(*) AS rows FROM orders;

\echo '== 8. Refresh: trade the refresh token for a new pair. The role that serves requests needs no privilege for it.'
SELECT access_token AS ann, refresh_token AS ann_refresh FROM shop.jwt_refresh(:'ann_refresh') \gset
SELECT valid, claims ->> 'sub' AS sub FROM jwt.try_verify('shop', :'ann');

\echo '== 9. Log out. Both tokens are refused at once.'
SELECT shop.jwt_logout(:'ann_refresh') AS logged_out;
SELECT (jwt.try_verify('shop', :'ann')).reason AS access_token, reason AS refresh_token FROM shop.jwt_refresh(:'ann_refresh');

\echo '== 10. Ask why. Support staff get this with the privilege "inspect".'
RESET ROLE;
SELECT item, detail FROM shop.jwt_explain(:'ann') WHERE NOT ok;
\echo 'Run `make psql` to try it yourself.'

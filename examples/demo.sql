-- The walk-through that `make demo` runs.
\pset footer off
\pset pager off

\echo
\echo '== 1. Create an app. It gets a schema, a current key and a next key.'
SELECT jwt.create_app('shop', issuer => 'https://auth.example', audience => 'api', algorithms => '{ES256}') \gset
SELECT kid, algorithm, state FROM jwt.keys WHERE app = 'shop' ORDER BY state;

\echo '== 2. Mint a token for a user of each of two organisations.'
SELECT shop.jwt_sign('{"sub": "ann", "orgId": "acme"}') AS ann, shop.jwt_sign('{"sub": "bob", "orgId": "globex"}') AS bob \gset
\echo :ann
\echo

\echo '== 3. Verify it. With other claims under the same signature, it is refused.'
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

\echo '== 7. Guard a table:  CREATE POLICY own_org ON shop.orders USING (org = shop.jwt_claim(''orgId''))'
CREATE TABLE shop.orders (org text, item text);
INSERT INTO shop.orders VALUES ('acme', 'anvil'), ('acme', 'rocket'), ('globex', 'laser');
ALTER TABLE shop.orders ENABLE ROW LEVEL SECURITY;
CREATE POLICY own_org ON shop.orders USING (org = shop.jwt_claim('orgId'));
CREATE ROLE web;
GRANT USAGE ON SCHEMA shop TO web;
GRANT SELECT ON shop.orders TO web;
SET ROLE web;

\echo 'With the token of ann:'
BEGIN;
SELECT shop.jwt_authenticate(:'ann') \gset
SELECT * FROM shop.orders;
COMMIT;

\echo 'With the token of bob:'
BEGIN;
SELECT shop.jwt_authenticate(:'bob') \gset
SELECT * FROM shop.orders;
COMMIT;

\echo 'With no token:'
SELECT count(*) AS rows FROM shop.orders;
\echo 'Run `make psql` to try it yourself.'

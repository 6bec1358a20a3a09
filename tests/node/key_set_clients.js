// Verifies each token on standard input with two caching JWKS clients, and answers with a line for each.
import { createInterface } from "node:readline";
import * as jose from "jose";
import jsonwebtoken from "jsonwebtoken";
import jwksClient from "jwks-rsa";

const [url, maxAgeSeconds] = process.argv.slice(2);
const maxAge = maxAgeSeconds * 1000;
let unknownKids = 0;

// With an endless cooldown, jose fails on an unknown kid instead of fetching again.
const remote = jose.createRemoteJWKSet(new URL(url), { cacheMaxAge: maxAge, cooldownDuration: Infinity });

// jwks-rsa caches by kid, and so would fetch for every new one. Its documented way to hold a whole set is an
// interceptor; it falls back to fetching when the set lacks the kid.
const plain = jwksClient({ jwksUri: url, cache: false });
let held = { until: 0 };
const client = jwksClient({
  jwksUri: url,
  cache: false,
  getKeysInterceptor: async () => {
    if (Date.now() >= held.until) held = { until: Date.now() + maxAge, keys: await plain.getKeys() };
    return held.keys;
  },
  fetcher: async () => {
    unknownKids += 1;
    return { keys: await plain.getKeys() };
  },
});

for await (const token of createInterface({ input: process.stdin })) {
  const { payload } = await jose.jwtVerify(token, remote);
  const key = await client.getSigningKey(jose.decodeProtectedHeader(token).kid);
  const { jti } = jsonwebtoken.verify(token, key.getPublicKey(), { algorithms: ["RS256"] });
  console.log(JSON.stringify({ jose: payload.jti, jwksRsa: jti, unknownKids }));
}

// Serves schema api on loopback with the options in the example's README, and gives the answer to each request.
import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import pg from "pg";
import graphile from "postgraphile";

const { database, setUp, requests } = await json(process.stdin);
const pool = new pg.Pool(database);
const handler = new Function("postgraphile", "pool", `return ${setUp}`)(graphile.postgraphile, pool);
const server = createServer(handler).listen(0, "127.0.0.1");
await once(server, "listening");

const answers = [];
for (const { query, token } of requests) {
  const response = await fetch(`http://127.0.0.1:${server.address().port}/graphql`, {
    method: "POST",
    headers: { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) },
    body: JSON.stringify({ query }),
  });
  answers.push(await response.json());
}
// PostGraphile logs to standard output too.
process.stdout.write(`\n${JSON.stringify(answers)}`, () => process.exit());

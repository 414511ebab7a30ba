// The Node driver, logging in over TLS.

const assert = require("node:assert/strict");
const { readFileSync } = require("node:fs");
const { env } = require("node:process");
const { test } = require("node:test");
const { Client, types } = require("cassandra-driver");

test("a role gets what it was granted", async (context) => {
  const client = new Client({
    contactPoints: [env.CQL_HOST],
    protocolOptions: { port: Number(env.CQL_PORT) },
    localDataCenter: "datacenter1",
    keyspace: "matrix",
    credentials: { username: "app", password: "pässword" },
    sslOptions: { ca: readFileSync(env.SSL_CERTFILE), rejectUnauthorized: true },
  });
  context.after(() => client.shutdown());
  const result = await client.execute("SELECT body FROM events WHERE stream = ?", ["secure"], { prepare: true });
  assert.equal(result.first().body, "sealed");
  await assert.rejects(client.execute("SELECT id FROM every_type"), { code: types.responseErrorCodes.unauthorized });
});

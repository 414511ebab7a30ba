// The Node driver, against the server at $CQL_HOST and $CQL_PORT. It has neither compression nor protocol v5.

const assert = require("node:assert/strict");
const { Buffer } = require("node:buffer");
const { execFile } = require("node:child_process");
const { env } = require("node:process");
const { after, afterEach, test } = require("node:test");
const { setTimeout: sleep } = require("node:timers/promises");
const { promisify } = require("node:util");
const { Client, types } = require("cassandra-driver");

const INSERT = "INSERT INTO events (stream, position, body) VALUES (?, ?, ?)";
const SELECT = "SELECT position, body FROM events WHERE stream = ?";

const client = new Client({
  contactPoints: [env.CQL_HOST],
  protocolOptions: { port: Number(env.CQL_PORT) },
  localDataCenter: "datacenter1",
  keyspace: "matrix",
});
const warnings = [];
const collectWarnings = (level, _origin, message) => {
  if (level === "warning" || level === "error") warnings.push(message);
};
client.on("log", collectWarnings);
afterEach(() => assert.deepEqual(warnings.splice(0), []));
after(() => client.shutdown());

const execute = (query, values, options) => client.execute(query, values, { prepare: true, ...options });
const events = async (stream) => (await execute(SELECT, [stream])).rows.map((row) => [row.position, row.body]);

test("schema metadata", async () => {
  const created = await client.execute("CREATE TABLE created (k int PRIMARY KEY)");
  assert.ok(created.info.isSchemaInAgreement);
  assert.equal((await client.metadata.getTable("matrix", "created")).partitionKeys[0].name, "k");
  const table = await client.metadata.getTable("matrix", "events");
  assert.deepEqual([table.clusteringOrder, table.comment, table.indexes[0].target], [["DESC"], "newest first", "body"]);
  const address = await client.metadata.getUdt("matrix", "address");
  assert.deepEqual(address.fields.map((field) => field.name), ["street", "zip"]);
  assert.equal(client.metadata.getReplicas("matrix", Buffer.from("key")).length, Number(env.NODES));
});

test("types", async () => {
  const tables = {
    every_type: {
      v_ascii: "plain",
      v_bigint: types.Long.MIN_VALUE,
      v_blob: Buffer.from([0, 255]),
      v_boolean: true,
      v_date: types.LocalDate.fromString("2024-02-29"),
      v_decimal: types.BigDecimal.fromString("-12.50"),
      v_double: 0.1,
      v_float: 1.5,
      v_inet: types.InetAddress.fromString("192.0.2.1"),
      v_int: -7,
      v_smallint: 300,
      v_text: "naïve ✓",
      v_time: types.LocalTime.fromString("01:02:03.000004"),
      v_timestamp: new Date("2024-02-29T12:00:00.123Z"),
      v_timeuuid: types.TimeUuid.fromString("50554d6e-29bb-11e5-b345-feff819cdc9f"),
      v_tinyint: -8,
      v_uuid: types.Uuid.fromString("123e4567-e89b-42d3-a456-426614174000"),
      v_varint: types.Integer.fromString("18446744073709551616"),
      v_list: [3, 1, 3],
      v_set: ["a", "b"],
      v_map: { x: 1, y: 2 },
      v_tuple: new types.Tuple(1, "one"),
      v_udt: { street: "Main", zip: 12345 },
      v_nested: { n: [1, 2] },
    },
    recent_types: { v_duration: new types.Duration(1, 2, 3), v_vector: new Float32Array([0.5, -1, 2]) },
  };
  // The driver's classes hold one value in several forms, which their JSON hides.
  const plain = (value) => JSON.stringify(value instanceof Float32Array || value instanceof types.Vector ? [...value] : value);
  for (const [table, values] of Object.entries(tables)) {
    const columns = Object.keys(values);
    await execute(`INSERT INTO ${table} (id, ${columns}) VALUES (2, ${columns.map((name) => `:${name}`)})`, values);
    for (const id of [1, 2]) {
      const row = (await execute(`SELECT * FROM ${table} WHERE id = ?`, [id])).first();
      columns.forEach((column) => assert.equal(plain(row[column]), plain(values[column]), column));
    }
  }
});

test("null and unset", async () => {
  for (const [body, expected] of [["kept", "kept"], [types.unset, "kept"], [null, null]]) {
    await execute(INSERT, ["unset", 1, body]);
    assert.deepEqual(await events("unset"), [[1, expected]]);
  }
});

test("pipelining and paging", async () => {
  const positions = [...Array(250).keys()];
  await Promise.all(positions.map((position) => execute(INSERT, ["paged", position, null])));
  const result = await execute(SELECT, ["paged"], { fetchSize: 100 });
  assert.equal(result.rowLength, 100);
  const read = [];
  for await (const row of result) read.push(row.position);
  assert.deepEqual(read, positions.reverse());
});

test("batches", async () => {
  await client.batch([1, 2].map((position) => ({ query: INSERT, params: ["batch", position, "row"] })), { prepare: true });
  assert.deepEqual(await events("batch"), [[2, "row"], [1, "row"]]);
  await client.batch([5, -2].map((step) => `UPDATE counts SET total = total + ${step} WHERE name = 'n'`), { counter: true });
  assert.equal((await execute("SELECT total FROM counts WHERE name = 'n'")).first().total.toNumber(), 3);
});

test("conditions", async () => {
  assert.ok((await execute(`${INSERT} IF NOT EXISTS`, ["once", 1, "first"])).wasApplied());
  const refused = await execute(`${INSERT} IF NOT EXISTS`, ["once", 1, "second"]);
  assert.deepEqual([refused.wasApplied(), refused.first().body], [false, "first"]);
});

test("reconnecting after a restart", async () => {
  await execute(INSERT, ["restart", 1, "kept"]);
  client.off("log", collectWarnings);
  await promisify(execFile)(env.CQL_SERVER, ["restart"]);
  for (let left = 300; left > 0 && !(await events("restart").catch(() => false)); left--) await sleep(200);
  assert.deepEqual(await events("restart"), [[1, "kept"]]);
});

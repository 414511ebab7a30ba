// The status page, in Chromium, after reads that both tiers of the cache have served.

const assert = require("node:assert/strict");
const { env } = require("node:process");
const { after, before, test } = require("node:test");
const { Client } = require("cassandra-driver");
const { chromium } = require("playwright-core");

const ADMIN = `http://${env.ADMIN_ADDRESS}`;
const ROWS = 2000;

const client = new Client({
  contactPoints: [env.CQL_HOST],
  protocolOptions: { port: Number(env.CQL_PORT) },
  localDataCenter: "datacenter1",
});
let browser;

async function open(options, path = "/") {
  const page = await browser.newPage(options);
  const problems = [];
  page.on("console", (message) => problems.push(message.text()));
  page.on("request", (request) => request.url() === `${ADMIN}${path}` || problems.push(request.url()));
  await page.goto(`${ADMIN}${path}`);
  assert.deepEqual(problems, [], "it loads nothing else, and the browser has no complaint");
  return page;
}

async function api(method, path) {
  const response = await globalThis.fetch(`${ADMIN}${path}`, { method });
  assert.equal(response.status, 200);
  return response;
}

before(async () => {
  const args = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"];
  browser = await chromium.launch({ executablePath: env.CHROMIUM, args });
  await client.execute("CREATE KEYSPACE shop WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}");
  await client.execute("CREATE TABLE shop.products (id int PRIMARY KEY, description text)");
});

after(() => Promise.all([browser.close(), client.shutdown()]));

test("before any read, it says that there is nothing to predict from", async () => {
  const page = await open();
  assert.equal(await page.title(), "Terrace");
  assert.match(await page.locator("#predictions").innerText(), /once reads have gone through/);
});

test("it shows each tier's hits, the predictions as bars to scale, and the space saved", async () => {
  const run = (query, values) => client.execute(query, values, { prepare: true });
  const ids = Array.from({ length: ROWS }, (_, id) => id);
  for (let first = 0; first < ROWS; first += 100) {
    const insert = (id) => run("INSERT INTO shop.products (id, description) VALUES (?, ?)", [id, `${id} `.repeat(150)]);
    await Promise.all(ids.slice(first, first + 100).map(insert));
  }
  await api("POST", "/flush");
  for (let read = 0; read < 3 * ROWS; read++) {
    // Multiples of the golden ratio spread evenly, and cubing skews them.
    await run("SELECT * FROM shop.products WHERE id = ?", [Math.floor(((read * 0.618034) % 1) ** 3 * ROWS)]);
  }
  const { cache } = await (await api("GET", "/status")).json();
  const page = await open({ viewport: { width: 920, height: 700 } });

  const cells = async (section, row) => page.locator(`${section} tr`, { hasText: row }).last().locator("td").allInnerTexts();
  for (const [tier, reads] of Object.entries({ RAM: "ram_hits", SSD: "ssd_hits", SSTables: "misses" })) {
    assert.ok(cache.total[reads] > 0);
    assert.equal((await cells("#hits", tier))[3], String(cache.total[reads]));
  }
  // For each row, a count, a length and the 11 letters of the column's name, against one byte of id.
  assert.equal((await cells("#space", "shop.products"))[3], `${((ROWS * 12) / 1024).toFixed(1)} KiB`);

  const chart = page.getByRole("img", { name: "Hit ratio, by size of the SSD tier" });
  const predicted = cache.predictions.filter(({ tier }) => tier === "ssd").map((prediction) => prediction.hit_ratio);
  const heights = await Promise.all((await chart.locator("rect").all()).map(async (bar) => (await bar.boundingBox()).height));
  assert.ok(heights.length === 5 && heights[4] > heights[0]);
  heights.forEach((height, bar) => assert.ok(Math.abs(height / heights[4] - predicted[bar] / predicted[4]) < 0.01));
  assert.deepEqual(await chart.locator(".current text").allTextContents(), [`${(100 * predicted[2]).toFixed(1)}%`, "1.0 MiB"]);
});

test("it opens with whether all is well, and charts the requests", async () => {
  let page = await open();
  const sections = await page.locator("section").evaluateAll((all) => all.map((section) => section.id));
  assert.deepEqual(sections, ["problems", "requests", "nodes", "backups", "space", "partitions", "hits", "predictions"]);
  for (const name of ["Requests a second", "p99 latency", "Errors a second"]) {
    const chart = page.getByRole("img", { name });
    const [frame, line] = [await chart.boundingBox(), await chart.locator("path").last().boundingBox()];
    assert.ok(line.x > frame.x + 0.9 * frame.width, "the server has run for only the end of the hour");
  }
  assert.ok(parseFloat(await page.locator("#requests strong").first().innerText()) > 1);
  assert.doesNotMatch(await page.locator("#space").innerText(), /[−-]\d/);

  await api("POST", "/disableautocompaction?keyspace=shop");
  page = await open();
  assert.match(await page.getByRole("alert").first().innerText(), /COMPACTION IS PAUSED for shop.products/);
  assert.equal(await page.getByRole("status").count(), 0);
});

test("keys are only among the details, and there as text", async () => {
  const key = `<img src=x onerror=alert(1)>${"w".repeat(150)}`;
  await client.execute("CREATE TABLE shop.notes (k text PRIMARY KEY, v text)");
  await client.execute("INSERT INTO shop.notes (k, v) VALUES (?, ?)", [key, "x".repeat(100_000)]);
  await api("POST", "/flush");
  const page = await open();
  assert.doesNotMatch(await page.content(), /onerror/);
  await page.getByRole("link", { name: "Keys and slow queries" }).click();
  assert.equal(await page.locator("#partitions td.key").first().innerText(), `'${key}'`);
  assert.equal(await page.locator("img").count(), 0);
});

test("on a phone, the page does not scroll sideways", async () => {
  for (const path of ["/", "/details"]) {
    const page = await open({ viewport: { width: 375, height: 700 }, colorScheme: "dark" }, path);
    assert.equal(await page.locator("html").evaluate((html) => html.scrollWidth), 375);
  }
});

// The status page, in Chromium, after reads that both tiers of the cache have served.
// With $PAGE_SCREENSHOT set, it is also saved there as a picture.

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

async function open(options) {
  const page = await browser.newPage(options);
  const problems = [];
  page.on("console", (message) => problems.push(message.text()));
  page.on("request", (request) => request.url() === `${ADMIN}/` || problems.push(request.url()));
  await page.goto(ADMIN);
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
  await page.screenshot({ path: env.PAGE_SCREENSHOT, fullPage: true });
});

test("on a phone, the page does not scroll sideways", async () => {
  const page = await open({ viewport: { width: 375, height: 700 }, colorScheme: "dark" });
  assert.equal(await page.locator("html").evaluate((html) => html.scrollWidth), 375);
});

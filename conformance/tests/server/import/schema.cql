-- What the tests of `terrace import` copy. A statement ends with a semicolon at the end of a line.
DROP KEYSPACE IF EXISTS moved;
CREATE KEYSPACE moved WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1};
USE moved;
CREATE TYPE address (street text, "Zip" int);
CREATE TYPE "Wrap ""it""" (at frozen<address>, n int);

CREATE TABLE every_type (
    id int PRIMARY KEY,
    a ascii, b bigint, c blob, d boolean, e date, f decimal, g double, h duration, i float, j inet, k int, l smallint,
    m text, n time, o timestamp, p timeuuid, q tinyint, r uuid, s varint, t vector<float, 2>, u tuple<int, text>,
    v frozen<address>, w frozen<map<text, list<int>>>
);
CREATE INDEX by_m ON every_type (m);
CREATE INDEX by_k ON every_type (k) USING 'sai';
INSERT INTO every_type (id, a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t, u, v, w) VALUES (
    1, 'plain', -9223372036854775808, 0x00ff, true, '2024-02-29', -12.50, NaN, 1mo2d3ns, 1.5, '::1', -7, 300, 'naïve ✓',
    '01:02:03.000004', '2024-02-29 12:00:00.123+0000', 50554d6e-29bb-11e5-b345-feff819cdc9f, -8,
    123e4567-e89b-42d3-a456-426614174000, 18446744073709551616, [0.5, -1], (1, null), {street: 'Main'}, {'n': [1, 2]}
);
UPDATE every_type USING TIMESTAMP 4000000000000000 AND TTL 86400 SET b = 2, m = 'later' WHERE id = 1;
INSERT INTO every_type (id, a, c, k) VALUES (2, '', 0x, blob_as_int(0x)) USING TIMESTAMP -5;
INSERT INTO every_type (id) VALUES (3);
INSERT INTO every_type (id, k) VALUES (4, 4);
DELETE FROM every_type WHERE id = 4;

CREATE TABLE "OpenOnes" (
    "it's" text, part int, at decimal, "select" text,
    l list<text>, s set<int>, m map<text, frozen<address>>, u address, w "Wrap ""it""",
    shared text STATIC, shared_l list<int> STATIC,
    PRIMARY KEY (("it's", part), at, "select")
) WITH CLUSTERING ORDER BY (at DESC, "select" ASC) AND default_time_to_live = 500000 AND comment = 'it''s kept';
INSERT INTO "OpenOnes" ("it's", part, at, "select", l, s, m, u, w, shared, shared_l) VALUES (
    'a', 1, 1.00, '', ['x', 'y'], {1, 3}, {'k': {"Zip": 1}}, {street: 's', "Zip": 2}, {at: {street: 'in'}}, 'one', [1, 1]
) USING TIMESTAMP 10 AND TTL 0;
UPDATE "OpenOnes" USING TIMESTAMP 30 AND TTL 9000
    SET l = ['first'] + l, s = s + {2}, m['j'] = {street: 'j'}, u."Zip" = 3, shared_l = shared_l + [2]
    WHERE "it's" = 'a' AND part = 1 AND at = 1.00 AND "select" = '';
UPDATE "OpenOnes" USING TIMESTAMP 20 SET l = l + ['x'] WHERE "it's" = 'a' AND part = 1 AND at = 1.00 AND "select" = '';
UPDATE "OpenOnes" USING TIMESTAMP 10 AND TTL 0 SET l = l + ['last'] WHERE "it's" = 'a' AND part = 1 AND at = 1.00 AND "select" = '';
UPDATE "OpenOnes" SET s = {9} WHERE "it's" = 'a' AND part = 1 AND at = 2 AND "select" = 'b';
INSERT INTO "OpenOnes" ("it's", part, shared) VALUES ('only static', 2, 'two') USING TTL 7000;

CREATE TABLE counts (name text, n int, a counter, b counter, total counter STATIC, PRIMARY KEY (name, n));
UPDATE counts SET a = a + 5, b = b - 9223372036854775807, total = total + 1 WHERE name = 'x' AND n = 1;
UPDATE counts SET a = a + 0, total = total + 1 WHERE name = 'x' AND n = 2;
UPDATE counts SET total = total + 7 WHERE name = 'only static';

CREATE TABLE keys_only (k int, c int, PRIMARY KEY (k, c));
INSERT INTO keys_only (k, c) VALUES (1, 2);

CREATE TABLE bulk (k int, c int, v text, w bigint, l list<int>, s int STATIC, PRIMARY KEY (k, c));

CREATE TABLE owned (k int PRIMARY KEY, owner text MASKED WITH mask_inner(1, 1), kind 'CompositeType(Int32Type, UTF8Type)');
CREATE MATERIALIZED VIEW by_owner AS SELECT * FROM owned WHERE k IS NOT NULL AND owner IS NOT NULL PRIMARY KEY (owner, k);
CREATE CUSTOM INDEX by_name ON owned (owner) USING 'org.apache.cassandra.index.sasi.SASIIndex';
INSERT INTO owned (k, owner, kind) VALUES (1, 'ann', '1:a');
INSERT INTO owned (k, owner) VALUES (2, 'bob') USING TTL 86400;
CREATE TABLE compact_static (k int PRIMARY KEY, a int, value text) WITH COMPACT STORAGE;
INSERT INTO compact_static (k, a, value) VALUES (1, 1, 'one');
UPDATE compact_static USING TIMESTAMP 5 SET a = 2 WHERE k = 2;
CREATE TABLE compact_dense (k blob, c blob, v blob, PRIMARY KEY (k, c)) WITH COMPACT STORAGE AND CLUSTERING ORDER BY (c DESC);
INSERT INTO compact_dense (k, c, v) VALUES (0x01, 0x02, 0x03);
CREATE TABLE compact_keys (k int, c int, PRIMARY KEY (k, c)) WITH COMPACT STORAGE;
INSERT INTO compact_keys (k, c) VALUES (1, 2);

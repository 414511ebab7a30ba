-- What every suite starts from. Each checks that its driver reads row 1 of every_type as the values below, and that
-- the same values, once bound, read back unchanged.
CREATE KEYSPACE matrix WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1};

CREATE TYPE matrix.address (street text, zip int);

CREATE TABLE matrix.every_type (
    id int PRIMARY KEY,
    v_ascii ascii, v_bigint bigint, v_blob blob, v_boolean boolean, v_date date, v_decimal decimal, v_double double,
    v_float float, v_inet inet, v_int int, v_smallint smallint, v_text text, v_time time, v_timestamp timestamp,
    v_timeuuid timeuuid, v_tinyint tinyint, v_uuid uuid, v_varint varint,
    v_list list<int>, v_set set<text>, v_map map<text, int>, v_tuple tuple<int, text>, v_udt frozen<address>,
    v_nested map<text, frozen<list<int>>>
);

INSERT INTO matrix.every_type (
    id,
    v_ascii, v_bigint, v_blob, v_boolean, v_date, v_decimal, v_double,
    v_float, v_inet, v_int, v_smallint, v_text, v_time, v_timestamp,
    v_timeuuid, v_tinyint, v_uuid, v_varint,
    v_list, v_set, v_map, v_tuple, v_udt,
    v_nested
) VALUES (
    1,
    'plain', -9223372036854775808, 0x00ff, true, '2024-02-29', -12.50, 0.1,
    1.5, '192.0.2.1', -7, 300, 'naïve ✓', '01:02:03.000004', '2024-02-29 12:00:00.123+0000',
    50554d6e-29bb-11e5-b345-feff819cdc9f, -8, 123e4567-e89b-42d3-a456-426614174000, 18446744073709551616,
    [3, 1, 3], {'b', 'a'}, {'x': 1, 'y': 2}, (1, 'one'), {street: 'Main', zip: 12345},
    {'n': [1, 2]}
);

CREATE TABLE matrix.events (stream text, position int, body text, PRIMARY KEY (stream, position))
    WITH CLUSTERING ORDER BY (position DESC) AND comment = 'newest first';

CREATE INDEX events_by_body ON matrix.events (body);

CREATE TABLE matrix.counts (name text PRIMARY KEY, total counter);

"""The Python driver."""

import os
import subprocess
import unittest
from datetime import datetime
from decimal import Decimal
from uuid import UUID

from cassandra import AlreadyExists, ConsistencyLevel, InvalidRequest
from cassandra.cluster import NoHostAvailable
from cassandra.concurrent import execute_concurrent_with_args
from cassandra.protocol import SyntaxException
from cassandra.query import UNSET_VALUE, BatchStatement, BatchType, SimpleStatement
from cassandra.util import Date, Duration, Time

from support import DriverTest, eventually

EVERY_TYPE = {
    "v_ascii": "plain",
    "v_bigint": -(2**63),
    "v_blob": b"\x00\xff",
    "v_boolean": True,
    "v_date": Date("2024-02-29"),
    "v_decimal": Decimal("-12.50"),
    "v_double": 0.1,
    "v_float": 1.5,
    "v_inet": "192.0.2.1",
    "v_int": -7,
    "v_smallint": 300,
    "v_text": "naïve ✓",
    "v_time": Time("01:02:03.000004"),
    "v_timestamp": datetime(2024, 2, 29, 12, 0, 0, 123_000),
    "v_timeuuid": UUID("50554d6e-29bb-11e5-b345-feff819cdc9f"),
    "v_tinyint": -8,
    "v_uuid": UUID("123e4567-e89b-42d3-a456-426614174000"),
    "v_varint": 2**64,
    "v_list": [3, 1, 3],
    "v_set": {"a", "b"},
    "v_map": {"x": 1, "y": 2},
    "v_tuple": (1, "one"),
    "v_udt": ("Main", 12345),
    "v_nested": {"n": [1, 2]},
}
RECENT_TYPES = {"v_duration": Duration(1, 2, 3), "v_vector": [0.5, -1, 2]}

INSERT = "INSERT INTO events (stream, position, body) VALUES (?, ?, ?)"
SELECT = "SELECT position, body FROM events WHERE stream = ?"


class Driver(DriverTest):
    def test_schema_metadata(self):
        cluster = self.connect().cluster
        self.assertEqual(cluster.protocol_version, 5)
        keyspace = cluster.metadata.keyspaces["matrix"]
        events = keyspace.tables["events"]
        self.assertEqual([(c.name, c.is_reversed) for c in events.primary_key], [("stream", False), ("position", True)])
        self.assertEqual(events.options["comment"], "newest first")
        self.assertEqual(events.indexes["events_by_body"].index_options, {"target": "body"})
        self.assertEqual(keyspace.tables["every_type"].columns["v_nested"].cql_type, "map<text, frozen<list<int>>>")
        self.assertEqual(keyspace.user_types["address"].field_types, ["text", "int"])
        self.assertEqual(len(cluster.metadata.get_replicas("matrix", b"key")), int(os.environ["NODES"]))

    def test_types_in_each_protocol_version(self):
        for version in (3, 4, 5):
            session = self.connect(protocol_version=version)
            for table, values in (("every_type", EVERY_TYPE), ("recent_types", RECENT_TYPES)):
                columns = ", ".join(values)
                insert = session.prepare(f"INSERT INTO {table} (id, {columns}) VALUES (?{', ?' * len(values)})")
                session.execute(insert, (version, *values.values()))
                for key in (1, version):
                    row = session.execute(f"SELECT {columns} FROM {table} WHERE id = %s", [key]).one()
                    self.assertEqual(row._asdict(), values)

    def test_null_and_unset(self):
        session = self.connect()
        insert, select = session.prepare(INSERT), session.prepare(SELECT)
        self.assertEqual(insert.routing_key_indexes, [0])
        for body, expected in (("kept", "kept"), (UNSET_VALUE, "kept"), (None, None)):
            session.execute(insert, ("unset", 1, body))
            self.assertEqual(session.execute(select, {"stream": "unset"}).all(), [(1, expected)])

    def test_pipelining_and_paging(self):
        session = self.connect()
        execute_concurrent_with_args(session, session.prepare(INSERT), [("paged", n, None) for n in range(250)])
        query = SimpleStatement("SELECT position FROM events WHERE stream = 'paged'", fetch_size=100)
        first = session.execute(query)
        self.assertEqual(len(first.current_rows), 100)
        rest = self.connect().execute(query, paging_state=first.paging_state)
        self.assertEqual([row.position for row in rest], list(range(149, -1, -1)))

    def test_batches(self):
        session = self.connect()
        batch = BatchStatement()
        batch.add(session.prepare(INSERT), ("batch", 1, "prepared"))
        batch.add("INSERT INTO events (stream, position, body) VALUES ('batch', 2, 'text')")
        session.execute(batch)
        self.assertEqual(session.execute(session.prepare(SELECT), ["batch"]).all(), [(2, "text"), (1, "prepared")])

        counters = BatchStatement(BatchType.COUNTER)
        counters.add_all([session.prepare("UPDATE counts SET total = total + ? WHERE name = 'n'")] * 2, [[5], [-2]])
        session.execute(counters)
        self.assertEqual(session.execute("SELECT total FROM counts WHERE name = 'n'").one().total, 3)

    def test_conditions(self):
        session = self.connect()
        insert = session.prepare(INSERT + " IF NOT EXISTS")
        self.assertEqual(session.execute(insert, ("once", 1, "first")).one(), (True,))
        self.assertEqual(session.execute(insert, ("once", 1, "second")).one(), (False, "once", 1, "first"))
        batch = BatchStatement()
        batch.add("UPDATE events SET body = 'third' WHERE stream = 'once' AND position = 1 IF body = 'first'")
        batch.add(insert, ("once", 2, "fourth"))
        self.assertEqual([session.execute(batch).was_applied for _ in range(2)], [True, False])

    def test_compression_of_messages_larger_than_a_segment(self):
        for version, compression in ((3, "lz4"), (4, "lz4"), (4, "snappy"), (5, "lz4"), (5, False)):
            session = self.connect(protocol_version=version, compression=compression)
            value = os.urandom(300_000) + bytes(300_000)
            session.execute(session.prepare("INSERT INTO every_type (id, v_blob) VALUES (9, ?)"), [value])
            self.assertTrue(session.execute("SELECT v_blob FROM every_type WHERE id = 9").one().v_blob == value)

    def test_errors(self):
        session = self.connect()
        self.assertRaises(SyntaxException, session.execute, "SELEC 1")
        self.assertRaises(InvalidRequest, session.execute, "SELECT * FROM missing")
        with self.assertRaises(AlreadyExists) as raised:
            session.execute("CREATE TABLE events (k int PRIMARY KEY)")
        self.assertEqual((raised.exception.keyspace, raised.exception.table), ("matrix", "events"))

    def test_a_change_of_schema_reaches_other_clients_and_prepared_statements(self):
        session, other = self.connect(), self.connect(schema_event_refresh_window=0)
        session.execute("CREATE TABLE altered (k int PRIMARY KEY)")
        select = session.prepare("SELECT * FROM altered WHERE k = 1")
        session.execute("ALTER TABLE altered ADD v int")
        session.execute("INSERT INTO altered (k, v) VALUES (1, 2)")
        self.assertEqual(session.execute(select).one()._asdict(), {"k": 1, "v": 2})
        eventually(lambda: self.assertIn("    v int", other.cluster.metadata.export_schema_as_string().splitlines()))

    def test_keyspace_of_a_request(self):
        statement = SimpleStatement("SELECT key FROM local", keyspace="system")
        self.assertEqual(self.connect().execute(statement).all(), [("local",)])

    def test_reconnecting_after_a_restart(self):
        session = self.connect()
        select = session.prepare(SELECT)
        session.execute(session.prepare(INSERT), ("restart", 1, "kept"))
        self.assertEqual(self.log.buffer, [])
        self.log.addFilter(lambda _: False)
        subprocess.run([os.environ["CQL_SERVER"], "restart"], check=True)
        self.assertEqual(eventually(lambda: session.execute(select, ["restart"]).all(), NoHostAvailable), [(1, "kept")])

    @unittest.skipIf(os.environ["NODES"] == "1", "it takes a cluster")
    def test_a_rolling_restart_fails_no_request(self):
        session = self.connect()
        insert, select = session.prepare(INSERT), session.prepare(SELECT)
        insert.consistency_level = select.consistency_level = ConsistencyLevel.QUORUM
        self.log.addFilter(lambda _: False)
        with subprocess.Popen([os.environ["CQL_SERVER"], "restart"], env={**os.environ, "PAUSE": "5"}) as restart:
            turn = 0
            while restart.poll() is None:
                turn += 1
                streams = [f"rolling {n}" for n in range(8)]
                execute_concurrent_with_args(session, insert, [(stream, 1, str(turn)) for stream in streams])
                for _, rows in execute_concurrent_with_args(session, select, [(stream,) for stream in streams]):
                    self.assertEqual(rows.all(), [(1, str(turn))])
        self.assertEqual(restart.returncode, 0)

"""cqlsh, run as a user runs it."""

import os
import subprocess
import tempfile
import unittest

from support import HOST, PORT


class Cqlsh(unittest.TestCase):
    def setUp(self):
        self.home = self.enterContext(tempfile.TemporaryDirectory())

    def cqlsh(self, script):
        """What cqlsh prints for a script, which must cause no error or warning."""
        result = subprocess.run(
            ["cqlsh", HOST, str(PORT), "--encoding", "utf-8"],
            input=script + "\n",
            capture_output=True,
            encoding="utf-8",
            cwd=self.home,
            env={**os.environ, "HOME": self.home},
            check=False,
        )
        self.assertEqual((result.returncode, result.stderr), (0, ""))
        self.assertNotIn("warning", result.stdout.lower())
        return result.stdout

    def test_create_write_and_read(self):
        output = self.cqlsh("""
            USE matrix;
            CREATE TABLE people (id int PRIMARY KEY, name text);
            INSERT INTO people (id, name) VALUES (1, 'Ada');
            SELECT * FROM people;
        """)
        self.assertEqual(output, "\n id | name\n----+------\n  1 |  Ada\n\n(1 rows)\n")

    def test_copy_round_trips_every_type(self):
        inserts = "".join(f"INSERT INTO every_type (id, v_int) VALUES ({n}, {n});\n" for n in range(2, 31))
        self.cqlsh(f"USE matrix;\n{inserts}UPDATE counts SET total = total + 5 WHERE name = 'n';")
        # cqlsh cannot bind a duration, with any server, so it must import those as literals.
        for table, rows, prepared in (("every_type", 30, True), ("counts", 1, True), ("recent_types", 1, False)):
            select = f"SELECT JSON * FROM matrix.{table};"
            before = self.cqlsh(select)
            self.assertIn(f"({rows} rows)", before)
            file = "'rows.csv' WITH NUMPROCESSES = 1 AND DATETIMEFORMAT = '%Y-%m-%d %H:%M:%S.%f%z'"
            emptied = self.cqlsh(f"COPY matrix.{table} TO {file};\nTRUNCATE matrix.{table};\n{select}")
            self.assertIn("(0 rows)", emptied)
            self.cqlsh(f"COPY matrix.{table} FROM {file} AND PREPAREDSTATEMENTS = {prepared};")
            self.assertEqual(self.cqlsh(select), before)

    def test_describe_recreates_a_keyspace(self):
        described = self.cqlsh("DESCRIBE KEYSPACE matrix;")
        self.assertIn("CREATE INDEX events_by_body ON matrix.events (body);", described)
        renamed = described.replace("matrix", "twin")
        self.assertEqual(self.cqlsh(f"{renamed}\nDESCRIBE KEYSPACE twin;"), renamed)

    def test_describe_lists(self):
        self.assertIn("Partitioner: Murmur3Partitioner", self.cqlsh("USE matrix;\nDESCRIBE CLUSTER;"))
        self.assertLessEqual({"matrix", "system", "system_schema"}, set(self.cqlsh("DESCRIBE KEYSPACES;").split()))
        self.assertLessEqual({"counts", "events"}, set(self.cqlsh("USE matrix;\nDESCRIBE TABLES;").split()))
        self.assertEqual(self.cqlsh("USE matrix;\nDESCRIBE TYPES;").split(), ["address"])

    def test_tracing(self):
        output = self.cqlsh("TRACING ON;\nSELECT v_int FROM matrix.every_type WHERE id = 1;")
        for text in ("Tracing session: ", "Execute CQL3 query", "Request complete"):
            self.assertIn(text, output)

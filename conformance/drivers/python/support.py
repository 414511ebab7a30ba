"""What the Python suites share: the server, and a test case that fails when the driver logs a warning."""

import logging
import logging.handlers
import os
import time
import unittest

from cassandra.cluster import Cluster

HOST = os.environ["CQL_HOST"]
PORT = int(os.environ["CQL_PORT"])

# The driver warns of these because of its own default settings, whatever the server.
EXPECTED_WARNINGS = ("Downgrading core protocol version", "no load_balancing_policy")


class DriverTest(unittest.TestCase):
    def setUp(self):
        self.log = logging.handlers.BufferingHandler(capacity=100_000)
        self.log.setLevel(logging.WARNING)
        self.log.addFilter(lambda record: not any(text in record.getMessage() for text in EXPECTED_WARNINGS))
        logging.getLogger("cassandra").addHandler(self.log)
        self.addCleanup(logging.getLogger("cassandra").removeHandler, self.log)

    def tearDown(self):
        self.assertEqual([record.getMessage() for record in self.log.buffer], [])

    def connect(self, **settings):
        cluster = Cluster([HOST], port=PORT, **settings)
        self.addCleanup(cluster.shutdown)
        return cluster.connect("matrix")


def eventually(attempt, errors=AssertionError):
    """Returns what `attempt` returns, as soon as it stops raising `errors`."""
    deadline = time.monotonic() + 60
    while True:
        try:
            return attempt()
        except errors:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)

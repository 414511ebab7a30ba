"""A real Prometheus scrapes Terrace under load, with the files in `docker`, and answers the dashboard's queries."""

import concurrent.futures
import json
import math
import os
import pathlib
import random
import re
import shutil
import socket
import subprocess
import tempfile
import threading
import urllib.parse
import urllib.request

from cassandra import InvalidRequest
from cassandra.concurrent import execute_concurrent_with_args

from support import DriverTest, eventually

ADMIN = os.environ["ADMIN_ADDRESS"]
DOCKER = pathlib.Path(__file__).parents[3] / "docker"
DASHBOARD = json.loads((DOCKER / "grafana/dashboards/terrace.json").read_text())
QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
ROWS = 2_000


def get(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as answer:
        return answer.read().decode()


def metrics():
    return get(f"http://{ADMIN}/metrics")


class Monitoring(DriverTest):
    def promtool(self, *arguments, **options):
        result = subprocess.run(["promtool", *arguments], capture_output=True, text=True, timeout=60, **options)
        self.assertEqual(result.returncode, 0, result.stdout + result.stderr)

    def start_prometheus(self):
        """Starts Prometheus with the project's configuration, aimed at the server under test."""
        folder = pathlib.Path(tempfile.mkdtemp())
        self.addCleanup(shutil.rmtree, folder)
        shutil.copy(DOCKER / "prometheus/alerts.yml", folder)
        settings = (DOCKER / "prometheus/prometheus.yml").read_text()
        self.assertIn('["terrace:9180"]', settings)
        (folder / "prometheus.yml").write_text(settings.replace("terrace:9180", ADMIN).replace("15s", "1s"))
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        arguments = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
        process = subprocess.Popen(["prometheus", *arguments, f"--web.listen-address={address}", "--log.level=error"])
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return f"http://{address}/api/v1"

    def start_load(self):
        """Writes, flushes, reads through both tiers and one refused statement, until the test ends."""
        session, stop = self.connect(), threading.Event()
        insert = session.prepare("INSERT INTO events (stream, position, body) VALUES (?, 0, ?)")
        select = session.prepare("SELECT body FROM events WHERE stream = ?")

        def work():
            while not stop.wait(0.1):
                keys = [str(random.randrange(ROWS)) for _ in range(200)]
                execute_concurrent_with_args(session, insert, [(key, os.urandom(200).hex()) for key in keys[:100]])
                subprocess.run([os.environ["CQL_SERVER"], "flush"], check=True, stdout=subprocess.DEVNULL)
                execute_concurrent_with_args(session, select, [(key,) for key in keys * 2])
                self.assertRaises(InvalidRequest, session.execute, "SELECT missing FROM events")

        worker = self.enterContext(concurrent.futures.ThreadPoolExecutor(1))
        self.addCleanup(worker.submit(work).result)
        self.addCleanup(stop.set)

    def test_every_query_of_the_dashboard_gets_data(self):
        api = self.start_prometheus()
        self.start_load()

        def values(query):
            query = query.replace("$instance", ".+").replace("$__rate_interval", "10s")
            answer = json.loads(get(f"{api}/query?{urllib.parse.urlencode({'query': query})}"))
            return [float(series["value"][1]) for series in answer["data"]["result"]]

        def has_data(query):
            self.assertTrue(any(math.isfinite(value) for value in values(query)), query)

        eventually(lambda: has_data("up == 1"), errors=(AssertionError, OSError))
        self.assertGreater(len(QUERIES), 30)
        for query in [*QUERIES, 'rate(terrace_row_cache_hits_total{tier="ssd"}[10s]) > 0']:
            eventually(lambda query=query: has_data(query))
        rules = json.loads(get(f"{api}/rules"))["data"]["groups"][0]["rules"]
        self.assertEqual({rule["health"] for rule in rules}, {"ok"})
        self.promtool("check", "metrics", input=metrics())

    def test_the_alerts_pass_their_tests_and_use_real_metrics(self):
        self.promtool("check", "config", "prometheus.yml", cwd=DOCKER / "prometheus")
        self.promtool("test", "rules", "alerts_test.yml", cwd=DOCKER / "prometheus")
        alerts, tests = [(DOCKER / "prometheus" / name).read_text() for name in ("alerts.yml", "alerts_test.yml")]
        self.assertEqual(set(re.findall(r"alert: (\w+)", alerts)), set(re.findall(r"alertname: (\w+)", tests)))
        runbooks = re.findall(r"^## (\w+)", (DOCKER.parent / "docs/alerts.md").read_text(), re.MULTILINE)
        self.assertEqual(re.findall(r"alert: (\w+)", alerts), runbooks)
        self.assertEqual(re.findall(r"docs/alerts.md#(\w+)", alerts), [name.lower() for name in runbooks])
        self.connect().execute("SELECT * FROM events LIMIT 1")
        served = set(re.findall(r"^\w+", metrics(), re.MULTILINE))
        self.assertEqual(set(re.findall(r"\b(?:terrace|process)_\w+", alerts)) - served, set())

    def test_the_manual_has_every_metric(self):
        manual = (DOCKER.parent / "docs/metrics.md").read_text()
        names = re.findall(r"^# TYPE (\w+)", metrics(), re.MULTILINE)
        self.assertEqual([name for name in names if not re.search(f"`{name}[`{{]", manual)], [])

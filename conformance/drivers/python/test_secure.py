"""cqlsh and the Python driver, logging in over TLS."""

import os
import ssl
import subprocess
import tempfile

from cassandra import AuthenticationFailed, Unauthorized
from cassandra.auth import PlainTextAuthProvider
from cassandra.cluster import NoHostAvailable

from support import HOST, PORT, DriverTest


class Secure(DriverTest):
    def log_in(self, password, **settings):
        context = ssl.create_default_context(cafile=os.environ["SSL_CERTFILE"])
        return self.connect(auth_provider=PlainTextAuthProvider("app", password), ssl_context=context, **settings)

    def test_a_role_gets_what_it_was_granted(self):
        for version in (3, 4, 5):
            session = self.log_in("pässword", protocol_version=version)
            select = session.prepare("SELECT body FROM events WHERE stream = ?")
            self.assertEqual(session.execute(select, ["secure"]).one().body, "sealed")
            with self.assertRaises(Unauthorized):
                session.execute("SELECT * FROM every_type")

    def test_a_wrong_password_is_told_from_other_failures(self):
        with self.assertRaises(NoHostAvailable) as failure:
            self.log_in("wrong")
        self.assertEqual([type(error) for error in failure.exception.errors.values()], [AuthenticationFailed])
        self.log.flush()

    def test_cqlsh_lists_and_traces(self):
        home = self.enterContext(tempfile.TemporaryDirectory())
        script = "LIST ROLES; LIST USERS; LIST ALL OF app; TRACING ON; SELECT body FROM matrix.events;"
        command = ["cqlsh", HOST, str(PORT), "--ssl", "-u", "app", "-p", "pässword", "-e", script]
        output = subprocess.check_output(command, encoding="utf-8", env={**os.environ, "HOME": home})
        for expected in ("app | False |  True", "<table matrix.events> |     MODIFY", "sealed", "Returned 1 rows"):
            self.assertIn(expected, output)

import java.io.FileInputStream;
import java.io.InputStream;
import java.math.BigDecimal;
import java.math.BigInteger;
import java.net.InetSocketAddress;
import java.nio.ByteBuffer;
import java.security.KeyStore;
import java.security.cert.CertificateFactory;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.Set;
import java.util.UUID;
import java.util.concurrent.Callable;
import java.util.concurrent.CopyOnWriteArrayList;
import java.util.logging.Level;
import java.util.logging.Logger;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManagerFactory;

/** What the Java suites share: the server, and steps that fail when the driver logs a warning or an error. */
final class Suite {
  static final InetSocketAddress SERVER =
      new InetSocketAddress(System.getenv("CQL_HOST"), Integer.parseInt(System.getenv("CQL_PORT")));
  static final int NODES = Integer.parseInt(System.getenv("NODES"));
  static final String INSERT = "INSERT INTO matrix.events (stream, position, body) VALUES (?, ?, ?)";
  static final String SELECT = "SELECT position, body FROM matrix.events WHERE stream = ?";

  private static final List<String> WARNINGS = new CopyOnWriteArrayList<>();

  static {
    Logger root = Logger.getLogger("");
    root.setLevel(Level.WARNING);
    root.getHandlers()[0].setFilter(record -> WARNINGS.add(record.getMessage()));
  }

  private Suite() {}

  interface Step {
    void run() throws Exception;
  }

  /** Runs a step. If it fails, so does the process, whatever threads the driver has left. */
  static void step(String name, Step step) {
    try {
      step.run();
      expect(List.of(), WARNINGS);
      System.out.println("ok " + name);
    } catch (Exception | AssertionError failure) {
      System.out.println("FAILED " + name);
      failure.printStackTrace();
      System.exit(1);
    }
  }

  static void expect(Object expected, Object actual) {
    if (!Objects.equals(expected, actual)) {
      throw new AssertionError("expected " + expected + ", got " + actual);
    }
  }

  /** Waits until {@code attempt} returns {@code expected}. */
  static void eventually(Object expected, Callable<Object> attempt) throws Exception {
    for (int left = 300; ; left--) {
      try {
        expect(expected, attempt.call());
        return;
      } catch (RuntimeException | AssertionError failure) {
        if (left == 0) {
          throw failure;
        }
        Thread.sleep(200);
      }
    }
  }

  /** Restarts the server. The driver is right to warn of that, so its log is off from here on. */
  static void restart() throws Exception {
    Logger.getLogger("").setLevel(Level.OFF);
    expect(0, new ProcessBuilder(System.getenv("CQL_SERVER"), "restart").inheritIO().start().waitFor());
  }

  /** TLS that trusts only the certificate in $SSL_CERTFILE. */
  static SSLContext tls() throws Exception {
    KeyStore store = KeyStore.getInstance(KeyStore.getDefaultType());
    store.load(null);
    try (InputStream file = new FileInputStream(System.getenv("SSL_CERTFILE"))) {
      store.setCertificateEntry("server", CertificateFactory.getInstance("X.509").generateCertificate(file));
    }
    TrustManagerFactory trust = TrustManagerFactory.getInstance(TrustManagerFactory.getDefaultAlgorithm());
    trust.init(store);
    SSLContext context = SSLContext.getInstance("TLS");
    context.init(null, trust.getTrustManagers(), null);
    return context;
  }

  /** The columns of row 1 of every_type that all versions of the driver give the same Java type. */
  static Map<String, Object> commonValues() {
    Map<String, Object> values = new LinkedHashMap<>();
    values.put("v_ascii", "plain");
    values.put("v_bigint", Long.MIN_VALUE);
    values.put("v_blob", ByteBuffer.wrap(new byte[] {0, -1}));
    values.put("v_boolean", true);
    values.put("v_decimal", new BigDecimal("-12.50"));
    values.put("v_double", 0.1);
    values.put("v_float", 1.5f);
    values.put("v_inet", new InetSocketAddress("192.0.2.1", 0).getAddress());
    values.put("v_int", -7);
    values.put("v_smallint", (short) 300);
    values.put("v_text", "naïve ✓");
    values.put("v_timeuuid", UUID.fromString("50554d6e-29bb-11e5-b345-feff819cdc9f"));
    values.put("v_tinyint", (byte) -8);
    values.put("v_uuid", UUID.fromString("123e4567-e89b-42d3-a456-426614174000"));
    values.put("v_varint", BigInteger.TWO.pow(64));
    values.put("v_list", List.of(3, 1, 3));
    values.put("v_set", Set.of("a", "b"));
    values.put("v_map", Map.of("x", 1, "y", 2));
    values.put("v_nested", Map.of("n", List.of(1, 2)));
    return values;
  }

  /** An INSERT of row 2, with a marker for each of these columns. */
  static String insertOf(String table, Map<String, Object> values) {
    String columns = String.join(", ", values.keySet());
    return "INSERT INTO matrix." + table + " (id, " + columns + ") VALUES (2" + ", ?".repeat(values.size()) + ")";
  }
}

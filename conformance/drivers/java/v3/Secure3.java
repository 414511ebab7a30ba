import com.datastax.driver.core.Cluster;
import com.datastax.driver.core.JdkSSLOptions;
import com.datastax.driver.core.Session;

/** Java driver 3, logging in over TLS. */
final class Secure3 {
  private Secure3() {}

  public static void main(String[] arguments) {
    Suite.step("logging in over TLS", () -> {
      Session session = Cluster.builder()
          .addContactPoints(Suite.SERVER.getAddress())
          .withPort(Suite.SERVER.getPort())
          .withCredentials("app", "pässword")
          .withSSL(JdkSSLOptions.builder().withSSLContext(Suite.tls()).build())
          .build()
          .connect();
      Suite.expect("sealed", session.execute(session.prepare(Suite.SELECT).bind("secure")).one().getString(1));
    });
    System.exit(0);
  }
}

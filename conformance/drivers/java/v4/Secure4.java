import com.datastax.oss.driver.api.core.CqlSession;

/** Java driver 4, logging in over TLS. */
final class Secure4 {
  private Secure4() {}

  public static void main(String[] arguments) {
    Suite.step("logging in over TLS", () -> {
      CqlSession session = CqlSession.builder()
          .addContactPoint(Suite.SERVER)
          .withLocalDatacenter("datacenter1")
          .withAuthCredentials("app", "pässword")
          .withSslContext(Suite.tls())
          .build();
      Suite.expect(5, session.getContext().getProtocolVersion().getCode());
      Suite.expect(true, session.getMetadata().getKeyspace("matrix").isPresent());
      Suite.expect("sealed", session.execute(session.prepare(Suite.SELECT).bind("secure")).one().getString(1));
    });
    System.exit(0);
  }
}

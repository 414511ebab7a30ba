import com.datastax.driver.core.Cluster;
import com.datastax.driver.core.Session;
import java.util.Arrays;

/** Runs CQL statements: {@code Execute HOST PORT STATEMENT...}. */
final class Execute {
  private Execute() {}

  public static void main(String[] arguments) {
    int port = Integer.parseInt(arguments[1]);
    try (Cluster cluster = Cluster.builder().addContactPoint(arguments[0]).withPort(port).build()) {
      Session session = cluster.connect();
      Arrays.stream(arguments).skip(2).forEach(session::execute);
    }
  }
}

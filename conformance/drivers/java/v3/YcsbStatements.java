import com.datastax.driver.core.BoundStatement;
import com.datastax.driver.core.Cluster;
import com.datastax.driver.core.ColumnDefinitions;
import com.datastax.driver.core.ConsistencyLevel;
import com.datastax.driver.core.PreparedStatement;
import com.datastax.driver.core.Row;
import com.datastax.driver.core.Session;
import com.datastax.driver.core.Token;
import java.util.ArrayList;
import java.util.Comparator;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.stream.IntStream;

/** The schema and the statements of YCSB 0.17.0's Cassandra binding, through its driver, checked against a model. */
final class YcsbStatements {
  private static final List<String> FIELDS = IntStream.range(0, 10).mapToObj(number -> "field" + number).toList();

  private final Session session;
  private final Map<String, PreparedStatement> prepared = new HashMap<>();
  private final Map<String, Map<String, String>> model = new HashMap<>();
  private ConsistencyLevel consistency;

  private YcsbStatements(Session session) {
    this.session = session;
  }

  public static void main(String[] arguments) {
    Suite.step("YCSB's statements", () -> {
      try (Cluster cluster =
          Cluster.builder().addContactPoints(Suite.SERVER.getAddress()).withPort(Suite.SERVER.getPort()).build()) {
        Session setup = cluster.connect();
        setup.execute("create keyspace ycsb WITH REPLICATION = {'class' : 'SimpleStrategy', 'replication_factor': 3 }");
        String fields = String.join(" varchar, ", FIELDS);
        setup.execute("create table ycsb.usertable (y_id varchar primary key, " + fields + " varchar)");

        YcsbStatements client = new YcsbStatements(cluster.connect("ycsb"));
        client.exercise(ConsistencyLevel.ONE);
        client.exercise(ConsistencyLevel.QUORUM);
      }
    });
  }

  private void exercise(ConsistencyLevel level) {
    consistency = level;
    for (int number = 0; number < 100; number++) {
      String key = "user" + number;
      String fields = String.join(",", FIELDS);
      write("INSERT INTO usertable (y_id," + fields + ") VALUES (?" + ",?".repeat(10) + ");", key, "inserted");
      write("UPDATE usertable SET " + FIELDS.get(number % 10) + "=? WHERE y_id=?;", key, "updated");
      if (number % 7 == 0) {
        execute("DELETE FROM usertable WHERE y_id=?;", key);
        model.remove(key);
      }
      List<Map<String, String>> expected = model.containsKey(key) ? List.of(model.get(key)) : List.of();
      Suite.expect(expected, execute("SELECT * FROM usertable WHERE y_id=? LIMIT 1;", key));
      Suite.expect(expected, execute("SELECT y_id," + fields + " FROM usertable WHERE y_id=? LIMIT 1;", key));
    }

    List<String> keys = new ArrayList<>(model.keySet());
    keys.sort(Comparator.comparing(this::token));
    for (int start = 0; start < keys.size(); start += 9) {
      Suite.expect(
          keys.stream().skip(start).limit(20).map(model::get).toList(),
          execute("SELECT * FROM usertable WHERE token(y_id) >= token(?) LIMIT ?", keys.get(start), 20));
    }
  }

  /** Binds as YCSB does: by the names that the server gave the markers. */
  private void write(String query, String key, String tag) {
    BoundStatement statement = prepare(query).bind();
    for (ColumnDefinitions.Definition marker : statement.preparedStatement().getVariables()) {
      String name = marker.getName();
      String value = name.equals("y_id") ? key : String.join(" ", key, name, tag, consistency.name());
      statement.setString(name, value);
      model.computeIfAbsent(key, absent -> new HashMap<>()).put(name, value);
    }
    session.execute(statement);
  }

  private List<Map<String, String>> execute(String query, Object... values) {
    List<Map<String, String>> rows = new ArrayList<>();
    for (Row row : session.execute(prepare(query).bind(values))) {
      Map<String, String> cells = new HashMap<>();
      row.getColumnDefinitions().forEach(column -> cells.put(column.getName(), row.getString(column.getName())));
      rows.add(cells);
    }
    return rows;
  }

  private Token token(String key) {
    return session.execute("SELECT token(y_id) FROM usertable WHERE y_id = ?", key).one().getToken(0);
  }

  private PreparedStatement prepare(String query) {
    return prepared.computeIfAbsent(query, session::prepare).setConsistencyLevel(consistency);
  }
}

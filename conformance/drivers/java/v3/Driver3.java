import com.datastax.driver.core.BatchStatement;
import com.datastax.driver.core.Cluster;
import com.datastax.driver.core.ClusteringOrder;
import com.datastax.driver.core.KeyspaceMetadata;
import com.datastax.driver.core.LocalDate;
import com.datastax.driver.core.PreparedStatement;
import com.datastax.driver.core.ProtocolOptions.Compression;
import com.datastax.driver.core.ProtocolVersion;
import com.datastax.driver.core.ResultSet;
import com.datastax.driver.core.ResultSetFuture;
import com.datastax.driver.core.Row;
import com.datastax.driver.core.Session;
import com.datastax.driver.core.SimpleStatement;
import com.datastax.driver.core.TableMetadata;
import com.datastax.driver.core.TupleType;
import java.time.Instant;
import java.util.Date;
import java.util.List;
import java.util.Map;
import java.util.stream.IntStream;

/** Java driver 3, in any of its releases. */
final class Driver3 {
  private static Cluster cluster;
  private static Session session;
  private static PreparedStatement insert;
  private static PreparedStatement select;

  private Driver3() {}

  public static void main(String[] arguments) {
    Suite.step("connecting", () -> {
      cluster = builder().build();
      session = cluster.connect("matrix");
      insert = session.prepare(Suite.INSERT);
      select = session.prepare(Suite.SELECT);
    });
    Suite.step("schema metadata", Driver3::metadata);
    Suite.step("types", Driver3::types);
    Suite.step("null and unset", Driver3::nullAndUnset);
    Suite.step("pipelining and paging", Driver3::paging);
    Suite.step("batches", Driver3::batches);
    Suite.step("conditions", Driver3::conditions);
    Suite.step("compression", Driver3::compression);
    Suite.step("a change of schema", Driver3::schemaChange);
    Suite.step("reconnecting after a restart", () -> {
      Suite.restart();
      Suite.eventually(List.of("2 text", "1 prepared"), () -> events("batch"));
    });
    System.exit(0);
  }

  private static Cluster.Builder builder() {
    return Cluster.builder().addContactPoints(Suite.SERVER.getAddress()).withPort(Suite.SERVER.getPort());
  }

  private static KeyspaceMetadata keyspace() {
    return cluster.getMetadata().getKeyspace("matrix");
  }

  private static List<String> events(String stream) {
    return session.execute(select.bind(stream)).all().stream().map(r -> r.getInt(0) + " " + r.getString(1)).toList();
  }

  private static void metadata() {
    TableMetadata events = keyspace().getTable("events");
    Suite.expect("stream", events.getPartitionKey().get(0).getName());
    Suite.expect(List.of(ClusteringOrder.DESC), events.getClusteringOrder());
    Suite.expect("newest first", events.getOptions().getComment());
    Suite.expect("body", events.getIndex("events_by_body").getTarget());
    Suite.expect(Suite.NODES, cluster.getMetadata().getReplicas("matrix", select.bind("key").getBytesUnsafe(0)).size());
  }

  private static void types() {
    TupleType tuple = (TupleType) keyspace().getTable("every_type").getColumn("v_tuple").getType();
    Map<String, Object> values = Suite.commonValues();
    values.put("v_date", LocalDate.fromYearMonthDay(2024, 2, 29));
    values.put("v_time", 3_723_000_004_000L);
    values.put("v_timestamp", Date.from(Instant.parse("2024-02-29T12:00:00.123Z")));
    values.put("v_tuple", tuple.newValue(1, "one"));
    values.put("v_udt", keyspace().getUserType("address").newValue().setString("street", "Main").setInt("zip", 12345));
    session.execute(session.prepare(Suite.insertOf("every_type", values)).bind(values.values().toArray()));

    PreparedStatement read = session.prepare("SELECT * FROM every_type WHERE id = ?");
    for (int id : List.of(1, 2)) {
      Row row = session.execute(read.bind(id)).one();
      values.forEach((column, value) -> Suite.expect(value, row.getObject(column)));
    }
  }

  private static void nullAndUnset() {
    session.execute(insert.bind("unset", 1, "kept"));
    session.execute(insert.bind("unset", 1));
    Suite.expect(List.of("1 kept"), events("unset"));
    session.execute(insert.bind("unset", 1, null));
    Suite.expect(List.of("1 null"), events("unset"));
  }

  private static void paging() {
    IntStream.range(0, 250).mapToObj(n -> session.executeAsync(insert.bind("paged", n))).toList()
        .forEach(ResultSetFuture::getUninterruptibly);
    ResultSet rows = session.execute(select.bind("paged").setFetchSize(100));
    Suite.expect(100, rows.getAvailableWithoutFetching());
    Suite.expect(
        IntStream.range(0, 250).mapToObj(n -> 249 - n).toList(), rows.all().stream().map(r -> r.getInt(0)).toList());
  }

  private static void batches() {
    session.execute(new BatchStatement()
        .add(insert.bind("batch", 1, "prepared"))
        .add(new SimpleStatement(Suite.INSERT, "batch", 2, "text")));
    Suite.expect(List.of("2 text", "1 prepared"), events("batch"));

    PreparedStatement add = session.prepare("UPDATE counts SET total = total + ? WHERE name = 'n'");
    session.execute(new BatchStatement(BatchStatement.Type.COUNTER).add(add.bind(5L)).add(add.bind(-2L)));
    Suite.expect(3L, session.execute("SELECT total FROM counts WHERE name = 'n'").one().getLong(0));
  }

  private static void conditions() {
    PreparedStatement once = session.prepare(Suite.INSERT + " IF NOT EXISTS");
    Suite.expect(true, session.execute(once.bind("once", 1, "first")).wasApplied());
    ResultSet refused = session.execute(once.bind("once", 1, "second"));
    Suite.expect(false, refused.wasApplied());
    Suite.expect("first", refused.one().getString("body"));
  }

  private static void compression() {
    for (Map.Entry<Compression, ProtocolVersion> choice :
        Map.of(Compression.LZ4, ProtocolVersion.V4, Compression.SNAPPY, ProtocolVersion.V3).entrySet()) {
      try (Cluster other = builder().withCompression(choice.getKey()).withProtocolVersion(choice.getValue()).build()) {
        Session compressed = other.connect("matrix");
        String text = choice.toString().repeat(50_000);
        compressed.execute("INSERT INTO every_type (id, v_text) VALUES (9, ?)", text);
        Suite.expect(text, compressed.execute("SELECT v_text FROM every_type WHERE id = 9").one().getString(0));
      }
    }
  }

  private static void schemaChange() throws Exception {
    try (Cluster other = builder().build()) {
      Session changer = other.connect("matrix");
      ResultSet created = changer.execute("CREATE TABLE altered (k int PRIMARY KEY, z int)");
      Suite.expect(true, created.getExecutionInfo().isSchemaInAgreement());
      Suite.eventually(true, () -> keyspace().getTable("altered") != null);

      // This driver keeps the columns that it was first given, so it must be sent the new ones with each result.
      PreparedStatement read = session.prepare("SELECT * FROM altered WHERE k = 1");
      changer.execute("ALTER TABLE altered ADD a text");
      changer.execute("INSERT INTO altered (k, a, z) VALUES (1, 'two', 3)");
      for (int attempt = 0; attempt < 2; attempt++) {
        Suite.expect("Row[1, two, 3]", session.execute(read.bind()).one().toString());
      }
    }
  }
}

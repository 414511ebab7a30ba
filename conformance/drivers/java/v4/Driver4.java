import com.datastax.oss.driver.api.core.CqlIdentifier;
import com.datastax.oss.driver.api.core.CqlSession;
import com.datastax.oss.driver.api.core.CqlSessionBuilder;
import com.datastax.oss.driver.api.core.config.DefaultDriverOption;
import com.datastax.oss.driver.api.core.config.DriverConfigLoader;
import com.datastax.oss.driver.api.core.cql.BatchStatement;
import com.datastax.oss.driver.api.core.cql.BatchType;
import com.datastax.oss.driver.api.core.cql.PreparedStatement;
import com.datastax.oss.driver.api.core.cql.ResultSet;
import com.datastax.oss.driver.api.core.cql.Row;
import com.datastax.oss.driver.api.core.cql.SimpleStatement;
import com.datastax.oss.driver.api.core.data.CqlDuration;
import com.datastax.oss.driver.api.core.data.CqlVector;
import com.datastax.oss.driver.api.core.metadata.schema.ClusteringOrder;
import com.datastax.oss.driver.api.core.metadata.schema.KeyspaceMetadata;
import com.datastax.oss.driver.api.core.metadata.schema.TableMetadata;
import com.datastax.oss.driver.api.core.type.DataTypes;
import java.time.Instant;
import java.time.LocalDate;
import java.time.LocalTime;
import java.util.List;
import java.util.Map;
import java.util.concurrent.CompletableFuture;
import java.util.stream.IntStream;

/** Java driver 4. */
final class Driver4 {
  private static CqlSession session;
  private static PreparedStatement insert;
  private static PreparedStatement select;

  private Driver4() {}

  public static void main(String[] arguments) {
    Suite.step("connecting", () -> {
      session = builder().build();
      Suite.expect(5, session.getContext().getProtocolVersion().getCode());
      insert = session.prepare(Suite.INSERT);
      select = session.prepare(Suite.SELECT);
    });
    Suite.step("schema metadata", Driver4::metadata);
    Suite.step("types", Driver4::types);
    Suite.step("null, unset and named values", Driver4::values);
    Suite.step("pipelining and paging", Driver4::paging);
    Suite.step("batches", Driver4::batches);
    Suite.step("conditions", Driver4::conditions);
    Suite.step("compression", Driver4::compression);
    Suite.step("a change of schema", Driver4::schemaChange);
    Suite.step("tracing", () -> {
      ResultSet traced = session.execute(select.bind("batch").setTracing(true));
      Suite.expect("Execute CQL3 prepared query", traced.getExecutionInfo().getQueryTrace().getRequestType());
    });
    Suite.step("reconnecting after a restart", () -> {
      Suite.restart();
      Suite.eventually(List.of("2 text", "1 prepared"), () -> events("batch"));
    });
    System.exit(0);
  }

  private static CqlSessionBuilder builder() {
    return CqlSession.builder().addContactPoint(Suite.SERVER).withLocalDatacenter("datacenter1").withKeyspace("matrix");
  }

  private static KeyspaceMetadata keyspace() {
    return session.getMetadata().getKeyspace("matrix").orElseThrow();
  }

  private static List<String> events(String stream) {
    return session.execute(select.bind(stream)).map(row -> row.getInt(0) + " " + row.getString(1)).all();
  }

  private static void metadata() {
    TableMetadata events = keyspace().getTable("events").orElseThrow();
    Suite.expect("stream", events.getPartitionKey().get(0).getName().asInternal());
    Suite.expect(List.of(ClusteringOrder.DESC), List.copyOf(events.getClusteringColumns().values()));
    Suite.expect("newest first", events.getOptions().get(CqlIdentifier.fromCql("comment")));
    Suite.expect("body", events.getIndex("events_by_body").orElseThrow().getTarget());
    Suite.expect(
        Suite.NODES,
        session.getMetadata().getTokenMap().orElseThrow().getReplicas("matrix", select.bind("k").getRoutingKey()).size());
  }

  private static void types() {
    Map<String, Object> values = Suite.commonValues();
    values.put("v_date", LocalDate.parse("2024-02-29"));
    values.put("v_time", LocalTime.parse("01:02:03.000004"));
    values.put("v_timestamp", Instant.parse("2024-02-29T12:00:00.123Z"));
    values.put("v_tuple", DataTypes.tupleOf(DataTypes.INT, DataTypes.TEXT).newValue(1, "one"));
    values.put("v_udt", keyspace().getUserDefinedType("address").orElseThrow().newValue("Main", 12345));
    roundTrip("every_type", values);
    roundTrip(
        "recent_types",
        Map.of("v_duration", CqlDuration.newInstance(1, 2, 3), "v_vector", CqlVector.newInstance(0.5f, -1f, 2f)));
  }

  private static void roundTrip(String table, Map<String, Object> values) {
    session.execute(session.prepare(Suite.insertOf(table, values)).bind(values.values().toArray()));
    PreparedStatement read = session.prepare("SELECT * FROM " + table + " WHERE id = ?");
    for (int id : List.of(1, 2)) {
      Row row = session.execute(read.bind(id)).one();
      values.forEach((column, value) -> Suite.expect(value, row.getObject(column)));
    }
  }

  private static void values() {
    session.execute(
        "INSERT INTO events (stream, position, body) VALUES (:s, :p, :b)", Map.of("b", "kept", "p", 1, "s", "unset"));
    session.execute(insert.bind("unset", 1));
    Suite.expect(List.of("1 kept"), events("unset"));
    session.execute(insert.bind("unset", 1, null));
    Suite.expect(List.of("1 null"), events("unset"));
  }

  private static void paging() {
    IntStream.range(0, 250).mapToObj(n -> session.executeAsync(insert.bind("paged", n)).toCompletableFuture()).toList()
        .forEach(CompletableFuture::join);
    ResultSet rows = session.execute(select.bind("paged").setPageSize(100));
    Suite.expect(100, rows.getAvailableWithoutFetching());
    Suite.expect(IntStream.range(0, 250).mapToObj(n -> 249 - n).toList(), rows.map(row -> row.getInt(0)).all());
  }

  private static void batches() {
    SimpleStatement text = SimpleStatement.newInstance(Suite.INSERT, "batch", 2, "text");
    session.execute(BatchStatement.newInstance(BatchType.LOGGED, insert.bind("batch", 1, "prepared"), text));
    Suite.expect(List.of("2 text", "1 prepared"), events("batch"));

    PreparedStatement add = session.prepare("UPDATE counts SET total = total + ? WHERE name = 'n'");
    session.execute(BatchStatement.newInstance(BatchType.COUNTER, add.bind(5L), add.bind(-2L)));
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
    Map.of("lz4", "V5", "snappy", "V4").forEach((algorithm, version) -> {
      DriverConfigLoader settings = DriverConfigLoader.programmaticBuilder()
          .withString(DefaultDriverOption.PROTOCOL_COMPRESSION, algorithm)
          .withString(DefaultDriverOption.PROTOCOL_VERSION, version)
          .build();
      try (CqlSession compressed = builder().withConfigLoader(settings).build()) {
        String text = algorithm.repeat(100_000);
        compressed.execute("INSERT INTO every_type (id, v_text) VALUES (9, ?)", text);
        Suite.expect(text, compressed.execute("SELECT v_text FROM every_type WHERE id = 9").one().getString(0));
      }
    });
  }

  /** Another client alters a table, which this one learns by an event and by the id of a result's columns. */
  private static void schemaChange() throws Exception {
    try (CqlSession other = builder().build()) {
      String create = "CREATE TABLE altered (k int PRIMARY KEY)";
      Suite.expect(true, other.execute(create).getExecutionInfo().isSchemaInAgreement());
      PreparedStatement read = session.prepare("SELECT * FROM altered WHERE k = 1");
      other.execute("ALTER TABLE altered ADD v int");
      other.execute("INSERT INTO altered (k, v) VALUES (1, 2)");
      for (int attempt = 0; attempt < 2; attempt++) {
        Suite.expect("[k:1, v:2]", session.execute(read.bind()).one().getFormattedContents());
      }
      Suite.eventually(2, () -> keyspace().getTable("altered").orElseThrow().getColumns().size());
    }
  }
}

import java.util.List;
import java.util.Map;
import java.util.TreeSet;
import java.util.stream.Collectors;
import zipkin2.Endpoint;
import zipkin2.Span;
import zipkin2.storage.QueryRequest;
import zipkin2.storage.cassandra.CassandraStorage;

/** Zipkin's storage installs its schema, which has SASI indexes, and finds the spans that it has stored. */
public final class Zipkin {
  private static final long NOW = System.currentTimeMillis();
  private static final int TRACES = 60;

  private Zipkin() {}

  /** Runs the steps against the server at $CQL_HOST. */
  public static void main(String[] arguments) throws Exception {
    try (CassandraStorage storage =
        CassandraStorage.newBuilder()
            .contactPoints(Suite.SERVER.getHostString() + ":" + Suite.SERVER.getPort())
            .localDc("datacenter1")
            .ensureSchema(true)
            .build()) {
      Suite.step("installs its schema", () -> Suite.expect(true, storage.check().ok()));
      Suite.step(
          "stores spans",
          () -> {
            for (int trace = 1; trace <= TRACES; trace++) {
              storage.spanConsumer().accept(List.of(span(trace))).execute();
            }
            Suite.eventually(List.of("back", "front"), () -> storage.serviceAndSpanNames().getServiceNames().execute());
            Suite.eventually(List.of(span(7)), () -> storage.traces().getTrace(span(7).traceId()).execute());
          });
      Suite.step(
          "finds them by annotation and by tag",
          () -> {
            finds(storage, query().parseAnnotationQuery("retried"), 20, 40, 60);
            finds(storage, query().annotationQuery(Map.of("http.path", "/items/7")), 7, 32, 57);
            finds(storage, query().serviceName("back").parseAnnotationQuery("http.path=/items/7"), 7, 57);
            finds(storage, query().parseAnnotationQuery("retried and http.path=/items/15"), 40);
            finds(storage, query().parseAnnotationQuery("http.path=/items"));
          });
      Suite.step(
          "finds them by duration",
          () -> {
            finds(storage, query().serviceName("front").minDuration(55_000L), 56, 58, 60);
            finds(storage, query().serviceName("back").minDuration(10_000L).maxDuration(15_000L), 11, 13, 15);
          });
    }
  }

  private static Span span(int trace) {
    Span.Builder span =
        Span.newBuilder()
            .traceId(0, trace)
            .id(trace)
            .name("get")
            .timestamp((NOW - trace) * 1000)
            .duration(trace * 1000L)
            .localEndpoint(Endpoint.newBuilder().serviceName(trace % 2 == 0 ? "front" : "back").build())
            .putTag("http.path", "/items/" + trace % 25);
    return (trace % 20 == 0 ? span.addAnnotation(NOW * 1000, "retried") : span).build();
  }

  private static QueryRequest.Builder query() {
    return QueryRequest.newBuilder().endTs(NOW + 1000).lookback(60_000).limit(TRACES);
  }

  private static void finds(CassandraStorage storage, QueryRequest.Builder query, Integer... traces) throws Exception {
    Suite.eventually(
        new TreeSet<>(List.of(traces)),
        () ->
            storage.spanStore().getTraces(query.build()).execute().stream()
                .map(spans -> Integer.parseInt(spans.get(0).id(), 16))
                .collect(Collectors.toCollection(TreeSet::new)));
  }
}

//! Pipelined prepared writes are committed together, and each is still counted, limited and answered as itself.

use super::*;

const EXECUTE: u8 = 0x0A;
const INVALID: u32 = 0x2200;
const INSERT: &str = "INSERT INTO k.t (k, v) VALUES (?, ?)";

impl Client {
    async fn grouping(limits: Limits) -> Self {
        Self::connect_through(limits, 1 << 20, &[]).await
    }

    /// The frames of an insert for each of these values, with its index as stream and, plus one, as key.
    fn inserts(&self, values: &[&[u8]]) -> Vec<u8> {
        let id = self.service.engine.prepare(&session(), INSERT, None).unwrap().id;
        let sized = |value: &[u8]| [&(value.len() as u32).to_be_bytes(), value].concat();
        let execute = |(stream, value): (i16, &&[u8])| {
            let key = sized(&(i32::from(stream) + 1).to_be_bytes());
            frame(stream, EXECUTE, &[&[0, 16], &id[..], &[0, 1, 1, 0, 2], &key, &sized(value)].concat())
        };
        (0..).zip(values).flat_map(execute).collect()
    }

    /// Sends those inserts at once, and returns when the server has done all that it can.
    async fn insert(&mut self, values: &[&[u8]]) {
        self.socket.write_all(&self.inserts(values)).await.unwrap();
        settle().await;
    }

    async fn codes(&mut self, count: usize) -> Vec<Option<u32>> {
        answers(&mut self.socket, count).await.into_iter().map(|(code, _)| code).collect()
    }

    /// How many rows have been inserted.
    async fn inserted(&self) -> usize {
        let response = self.service.engine.query(&session(), "SELECT k FROM k.t", &Options::default()).await.unwrap();
        let terrace_cql::Outcome::Rows(rows) = response.outcome else { panic!("a SELECT gives rows") };
        rows.count - 1
    }
}

#[tokio::test(start_paused = true)]
async fn writes_that_come_together_make_one_mutation_and_a_bad_one_fails_alone() {
    let (mut client, mut values) = (Client::grouping(LIMITS).await, [&b"text"[..]; 40]);
    client.insert(&values).await;
    assert_eq!((client.store.started.load(Relaxed), client.codes(40).await), (1, vec![None; 40]));
    assert!(client.service.metrics.to_string().contains("terrace_requests_total{kind=\"execute\"} 40\n"));

    let mut client = Client::grouping(LIMITS).await;
    values[7] = &[0xFF];
    client.insert(&values).await;
    assert_eq!(client.codes(40).await, Vec::from_iter((0..40).map(|stream| (stream == 7).then_some(INVALID))));
    assert_eq!((client.inserted().await, in_flight(&client.service)), (39, 0));
}

#[tokio::test(start_paused = true)]
async fn a_value_that_is_refused_only_at_the_commit_fails_alone_too() {
    let mut client = Client::grouping(LIMITS).await;
    let engine = client.service.engine.clone();
    for text in ["CREATE TABLE k.w (k int PRIMARY KEY, v vector<float, 2>)", "CREATE INDEX ON k.w (v) USING 'sai'"] {
        engine.query(&session(), text, &Options::default()).await.unwrap();
    }
    let id = engine.prepare(&session(), "INSERT INTO k.w (k, v) VALUES (1, ?)", None).unwrap().id;
    let execute = |(stream, value): (i16, f32)| {
        frame(
            stream,
            EXECUTE,
            &[&[0, 16], &id[..], &[0, 1, 1, 0, 1, 0, 0, 0, 8], &value.to_be_bytes(), &[0; 4]].concat(),
        )
    };
    client.socket.write_all(&Vec::from_iter((0..).zip([1.0, f32::NAN, 2.0]).flat_map(execute))).await.unwrap();
    assert_eq!(client.codes(3).await, [None, Some(INVALID), None]);
}

#[tokio::test(start_paused = true)]
async fn each_member_counts_against_the_limits() {
    for limits in [Limits { requests_per_connection: 16, ..LIMITS }, Limits { in_flight_size: 16 << 12, ..LIMITS }] {
        let mut client = Client::grouping(limits).await;
        let store = client.store.clone();
        let gate = store.gate.write().await;
        client.insert(&[&b"text"[..]; 50]).await;
        assert_eq!((store.started.load(Relaxed), in_flight(&client.service) >> 12), (1, 16));
        drop(gate);
        assert_eq!(client.codes(50).await, [None; 50]);
        assert_eq!((client.inserted().await, in_flight(&client.service)), (50, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn each_member_gets_the_timeout_the_failure_or_the_panic() {
    let mut client = Client::grouping(LIMITS).await;
    let (store, values) = (client.store.clone(), [&b"text"[..]; 20]);
    let gate = store.gate.write().await;
    client.insert(&values).await;
    assert_eq!((client.codes(20).await, in_flight(&client.service)), (vec![Some(WRITE_TIMEOUT); 20], 0));
    drop(gate);
    for (fault, code) in [(&store.fails, 0x1500), (&store.panics, SERVER_ERROR)] {
        fault.store(true, Relaxed);
        client.insert(&values).await;
        assert_eq!(client.codes(20).await, [Some(code); 20]);
        fault.store(false, Relaxed);
    }
    assert_eq!(client.inserted().await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_statement_that_follows_a_write_starts_after_it() {
    let mut client = Client::grouping(LIMITS).await;
    let delete = frame(1, QUERY, &query("DELETE FROM k.t WHERE k = 1 IF EXISTS", Consistency::One));
    client.socket.write_all(&[client.inserts(&[b"text"]), delete].concat()).await.unwrap();
    assert_eq!((client.codes(2).await, client.inserted().await), (vec![None; 2], 0));
}

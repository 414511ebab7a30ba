//! Fuzzes paging states, which come back from the client.
//!
//! ```text
//! input = query:u8 page size:u8 state
//! ```

use terrace_cql::types::packed;
use terrace_cql::{Error, Options, Result, Rows};

use crate::node::Node;

/// Each query either excludes rows that no paging state may reveal, or resumes from a state in its own way.
const QUERIES: [&str; 14] = [
    "SELECT * FROM t",
    "SELECT * FROM t WHERE k = 1 AND c > 0",
    "SELECT * FROM t WHERE k = 1 AND c IN (0, 2) ORDER BY c DESC",
    "SELECT * FROM t WHERE k IN (0, 2) AND (c, d) >= (1, 'd1')",
    "SELECT * FROM t WHERE token(k) > 0 AND c < 2 ALLOW FILTERING",
    "SELECT DISTINCT k, s FROM t",
    "SELECT * FROM t WHERE v = 1",
    "SELECT * FROM t WHERE w > 2",
    "SELECT * FROM t WHERE k = 2 AND v = 0",
    "SELECT k, c FROM t GROUP BY k, c",
    "SELECT k FROM t PER PARTITION LIMIT 2 LIMIT 100",
    "SELECT * FROM system_schema.columns WHERE keyspace_name = 'golden'",
    "SELECT table_name FROM system_schema.tables",
    "DESCRIBE KEYSPACE golden",
];

type Row = Vec<Option<Vec<u8>>>;

/// A node, and the whole result of each query.
struct Fixture(Node, Vec<Vec<Row>>);

thread_local!(static FIXTURE: Fixture = Fixture::new());

impl Fixture {
    fn new() -> Self {
        let node = Node::new();
        node.run("CREATE TABLE t (k int, c int, d text, s int static, v int, w int, PRIMARY KEY (k, c, d))");
        node.run("CREATE INDEX ON t (v)");
        node.run("CREATE INDEX ON t (w) USING 'sai'");
        for n in 0..36 {
            let (k, c, d, v, w) = (n % 6, n / 6 % 3, n / 18, n / 6 % 2, n % 5);
            node.run(&format!("INSERT INTO t (k, c, d, s, v, w) VALUES ({k}, {c}, 'd{d}', {k}, {v}, {w})"));
            if n == 20 {
                node.flush();
            }
        }
        let whole = |text| rows(&node.query(text, &Options::default()).ok().flatten().expect("the query has rows"));
        let results = QUERIES.map(whole).to_vec();
        Self(node, results)
    }

    fn page(&self, query: usize, size: u8, state: Option<&[u8]>) -> Result<Rows> {
        let options = Options { page_size: Some(i32::from(size) + 1), paging_state: state, ..Options::default() };
        Ok(self.0.query(QUERIES[query], &options)?.expect("the query has rows"))
    }
}

fn rows(page: &Rows) -> Vec<Row> {
    let cells: Row = packed::components(&page.cells).map(|cell| cell.map(<[u8]>::to_vec)).collect();
    cells.chunks(page.columns.columns.len()).map(<[_]>::to_vec).collect()
}

/// Checks that a state is refused, or gives at most a page of the query's own rows.
pub fn run(input: &[u8]) -> bool {
    let &[query, size, ref state @ ..] = input else { return false };
    let query = usize::from(query) % QUERIES.len();
    FIXTURE.with(|fixture| match fixture.page(query, size, Some(state)) {
        Ok(page) => {
            assert!(page.count <= usize::from(size) + 1);
            assert!(rows(&page).iter().all(|row| fixture.1[query].contains(row)), "{}", QUERIES[query]);
            true
        }
        Err(Error::Protocol(_) | Error::Invalid(_)) => false,
        Err(error) => panic!("{}: {error:?}", QUERIES[query]),
    })
}

/// The first few states of each query.
pub fn seeds() -> Vec<Vec<u8>> {
    let states = |query: usize| {
        let next = move |state: Option<&[u8]>| FIXTURE.with(|it| it.page(query, 0, state)).ok()?.paging_state;
        let states = std::iter::successors(next(None), move |state| next(Some(state)));
        states.take(4).map(move |state| [&[query as u8, 2][..], &state].concat())
    };
    (0..QUERIES.len()).flat_map(states).collect()
}

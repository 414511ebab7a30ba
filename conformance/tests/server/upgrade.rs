//! Indexes that the first release kept in hidden tables, some with terms that it folded differently.
//!
//! The directories in `conformance/upgrades/folding` never change. That release wrote them from these statements, with
//! a flush before the last, and was then killed:
//!
//! ```sql
//! CREATE TABLE shop.t (k int PRIMARY KEY, a text, l text, plain text);
//! CREATE INDEX ON shop.t (a) USING 'sai' WITH OPTIONS = {'ascii': 'true'};
//! CREATE INDEX ON shop.t (l) USING 'sai' WITH OPTIONS = {'case_sensitive': 'false'};
//! CREATE INDEX ON shop.t (plain) USING 'sai';
//! INSERT INTO shop.t (k, a, l, plain) VALUES (1, 'kənd', 'ΟΔΟΣ-Α', 'x');
//! INSERT INTO shop.t (k, a) VALUES (2, 'nº 5');
//! ```

use std::path::Path;

use anyhow::Result;
use terrace_conformance::client::{Connection, Level};
use terrace_conformance::harness::{Server, wait_until};

use crate::fixtures::{NODE, copy};
use crate::support::lines;

const ANSWERS: [(&str, &[&str]); 6] = [
    ("a = 'kand'", &["1"]),
    ("a = 'kənd'", &["1"]),
    ("a = 'no 5'", &[]),
    ("a = 'nº 5'", &["2"]),
    ("l = 'οδοσ-α'", &["1"]),
    ("plain = 'x'", &["1"]),
];

#[test]
fn an_index_with_older_terms_answers_rightly_before_and_after_it_is_built_again() -> Result<()> {
    for (kind, settings) in [("standalone", &[][..]), ("node", &NODE)] {
        let folder = tempfile::tempdir()?;
        copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("upgrades/folding").join(kind), folder.path())?;
        let mut server = Server::start(&[settings, &[&format!("data_dir={}", folder.path().display())]].concat())?;
        let run = |server: &Server, query: &str| {
            anyhow::Ok(lines(&Connection::start(server.address(), 4)?.run_at(Level::Quorum, query)?))
        };
        let check = |server: &Server| {
            for (condition, rows) in ANSWERS {
                assert_eq!(
                    run(server, &format!("SELECT k FROM shop.t WHERE {condition}"))?,
                    rows,
                    "{kind}: {condition}"
                );
            }
            anyhow::Ok(())
        };
        let built = |server: &Server| {
            let query = "SELECT index_name FROM system.\"IndexInfo\"";
            anyhow::Ok(lines(&Connection::start(server.address(), 4)?.run(query)?).len())
        };
        check(&server)?;
        wait_until("the builds", || Ok(built(&server)? == 3))?;
        check(&server)?;
        server.stop()?;
        server.restart()?;
        assert_eq!(built(&server)?, 3, "{kind}");
        assert!(!server.admin().request("GET", "/metrics")?.contains("index=\""), "{kind}: a hidden table is left");
        check(&server)?;
    }
    Ok(())
}

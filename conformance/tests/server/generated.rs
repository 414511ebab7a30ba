//! Generated statements get the same answers wherever their rows are kept.

use anyhow::{Result, ensure};
use terrace_conformance::compare::{Comparison, Report};
use terrace_conformance::harness::Server;

#[test]
fn sstables_and_caches_answer_as_memtables_do() -> Result<()> {
    let never_flushed = Server::start(&["commitlog.sync=periodic"])?;
    let flushed = Server::start(&["commitlog.sync=periodic"])?;
    let comparison = Comparison {
        reference: never_flushed.address(),
        tested: flushed.address(),
        admin: Some(flushed.admin()),
        statements: 500,
        examples: 1,
        show_known: true,
    };
    let mut report = Report::default();
    for seed in 0..12 {
        comparison.run(seed, &mut report, |script| println!("{script}\n"))?;
    }
    ensure!(report.is_identical(), "{report}");
    Ok(())
}

//! A steady zipfian load of reads and updates, on a tier that it has filled.

use anyhow::{Result, bail};
use bytesize::ByteSize;
use terrace_conformance::harness::Server;

use crate::load::{Distribution, Mix, Shape, Table};
use crate::setup::{self, Setup};

/// About what a row of the paper's shape takes in either tier.
pub const ROW_BYTES: u64 = 450;
/// Bytes of all entries that the SSD tier has taken in.
pub const ADMITTED: &str = "terrace_ssd_cache_admitted_bytes_total";
const IN_FLIGHT: u16 = 64;
/// Filling is given up after this many operations for each row.
const MAX_PASSES: u32 = 20;
const STEPS_PER_PASS: u32 = 10;

/// A loaded server and the load on it.
pub struct SteadyLoad {
    /// The server.
    pub server: Server,
    /// The loaded table.
    pub table: Table,
    rows: u32,
    read_percent: u8,
    ssd_size: u64,
}

impl SteadyLoad {
    /// Loads `rows` rows, which are `times_the_tier` as large as the SSD tier.
    ///
    /// The RAM tier is an eighth of that tier. So are the memtables, so that updates reach the cache all the time.
    pub fn start(setup: &Setup, rows: u32, times_the_tier: u64, read_percent: u8) -> Result<Self> {
        let data_size = u64::from(rows) * ROW_BYTES;
        let ssd_size = (data_size / times_the_tier).next_multiple_of(1 << 20);
        let ram_size = ssd_size / 8;
        let mut server =
            setup.start(&[&format!("cache.ssd_size={ssd_size}B"), &format!("cache.ram_size={ram_size}B")])?;
        let table = setup::load(&server, Shape::PAPER, rows, IN_FLIGHT)?;
        server.admin().compact()?;
        setup::restart_cold(&mut server, &[&format!("memtable.size={}B", ram_size.max(1 << 20))])?;

        let [data, ssd, ram] = [data_size, ssd_size, ram_size].map(ByteSize);
        println!("{rows} rows ({data}), an SSD tier of {ssd}, a RAM tier of {ram}; zipfian, {read_percent}% reads.");
        Ok(Self { server, table, rows, read_percent, ssd_size })
    }

    /// A new stream of the load's operations.
    pub fn mix(&self) -> Mix {
        Mix::new(self.rows, Distribution::Zipfian, self.read_percent)
    }

    /// Runs the load until the tier has admitted `times` its own size.
    pub fn fill(&self, times: f64) -> Result<()> {
        for _ in 0..MAX_PASSES * STEPS_PER_PASS {
            self.table.run("filling", self.mix().take(self.rows.div_ceil(STEPS_PER_PASS) as usize))?;
            let progress = self.server.metric(ADMITTED)? / (times * self.ssd_size as f64);
            if progress >= 1.0 {
                return Ok(());
            }
            eprintln!("filling the tier: {:.0}%", 100.0 * progress);
        }
        bail!("the load does not fill the SSD tier")
    }
}

//! The reference model of the tables: a list of all writes, which each read goes through in full. It shares no logic
//! with the engine.

use std::collections::{BTreeMap, BTreeSet};

/// A row's columns that are not null, by name. A list has its elements, and any other column one number.
pub type Row = BTreeMap<String, Vec<i64>>;

/// Times are whole seconds, timestamps included.
pub type Time = i64;

/// Which cell of a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CellId {
    /// The row itself, which an INSERT keeps alive.
    Marker,
    Column(&'static str),
    /// An element of the list `l`, by its position.
    Element(i64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fact {
    /// A value, or with none a tombstone.
    Cell { c: i64, place: CellId, timestamp: Time, value: Option<i64>, expires: Option<Time> },
    /// The deletion of the rows from one `c` up to another.
    Rows { from: i64, to: i64, timestamp: Time },
    /// The deletion of the elements that are older than `timestamp`.
    Elements { c: i64, timestamp: Time },
}

/// What a statement does.
#[derive(Clone, Debug)]
pub enum Effect {
    Write { table: usize, k: i64, fact: Fact },
    RemoveFromList { table: usize, k: i64, c: i64, value: i64, timestamp: Time },
    Count { k: i64, c: i64, amount: i64 },
    DropColumn { table: usize, timestamp: Time },
    AddColumn { table: usize },
    Truncate { table: usize },
    Drop { table: usize },
    Create { table: usize },
}

/// The tables `t0` and `t1` are alike. `t2` has the counter `n`.
pub const TABLES: usize = 3;
pub const COUNTERS: usize = 2;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Model(pub [Option<Table>; TABLES]);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table {
    facts: BTreeMap<i64, Vec<Fact>>,
    counters: BTreeMap<(i64, i64), i64>,
    /// Whether the column `x` is dropped now, and when it last was.
    pub lacks_x: bool,
    x_dropped_at: Option<Time>,
}

impl Model {
    pub fn apply(&mut self, effect: &Effect, now: Time) {
        match *effect {
            Effect::Write { table, k, ref fact } => self.table(table).facts.entry(k).or_default().push(fact.clone()),
            Effect::RemoveFromList { table, k, c, value, timestamp } => {
                let table = self.table(table);
                for (place, live) in table.live_cells(k, c, now) {
                    if matches!(place, CellId::Element(_)) && live == value {
                        let tombstone = Fact::Cell { c, place, timestamp, value: None, expires: None };
                        table.facts.entry(k).or_default().push(tombstone);
                    }
                }
            }
            Effect::Count { k, c, amount } => *self.table(COUNTERS).counters.entry((k, c)).or_default() += amount,
            Effect::DropColumn { table, timestamp } => {
                let table = self.table(table);
                (table.lacks_x, table.x_dropped_at) = (true, Some(timestamp));
            }
            Effect::AddColumn { table } => self.table(table).lacks_x = false,
            Effect::Truncate { table } => {
                self.table(table).facts.clear();
                self.table(table).counters.clear();
            }
            Effect::Drop { table } => self.0[table] = None,
            Effect::Create { table } => self.0[table] = Some(Table::default()),
        }
    }

    fn table(&mut self, table: usize) -> &mut Table {
        self.0[table].as_mut().expect("statements are made only for tables that exist")
    }
}

impl Table {
    /// The live rows of one partition or of all, by `k` and `c`.
    pub fn rows(&self, of: Option<i64>, now: Time) -> Vec<Row> {
        let written = self.facts.iter().flat_map(|(&k, facts)| {
            facts.iter().filter_map(move |fact| if let Fact::Cell { c, .. } = fact { Some((k, *c)) } else { None })
        });
        let keys = written.chain(self.counters.keys().copied()).filter(|(k, _)| of.is_none_or(|of| of == *k));
        keys.collect::<BTreeSet<_>>().into_iter().filter_map(|(k, c)| self.row(k, c, now)).collect()
    }

    fn row(&self, k: i64, c: i64, now: Time) -> Option<Row> {
        let mut cells = self.live_cells(k, c, now);
        cells.extend(self.counters.get(&(k, c)).map(|&total| (CellId::Column("n"), total)));
        let mut row = Row::from([("k".into(), vec![k]), ("c".into(), vec![c])]);
        for &(place, value) in &cells {
            match place {
                CellId::Marker => {}
                CellId::Column(name) => row.entry(name.into()).or_default().push(value),
                CellId::Element(_) => row.entry("l".into()).or_default().push(value),
            }
        }
        (!cells.is_empty()).then_some(row)
    }

    fn live_cells(&self, k: i64, row: i64, now: Time) -> Vec<(CellId, i64)> {
        let (mut winners, mut row_deleted, mut list_deleted) = (BTreeMap::new(), None, None);
        for fact in self.facts.get(&k).into_iter().flatten() {
            match *fact {
                // At equal timestamps a tombstone wins, then the value that expires, the later first; then the
                // greater value. Two expiries are equal only if they were written at once.
                Fact::Cell { c, place, timestamp, value, expires } if c == row => {
                    let version = (timestamp, value.is_none(), expires, value);
                    winners.entry(place).and_modify(|winner| *winner = version.max(*winner)).or_insert(version);
                }
                Fact::Rows { from, to, timestamp } if (from..to).contains(&row) => {
                    row_deleted = row_deleted.max(Some(timestamp));
                }
                Fact::Elements { c, timestamp } if c == row => list_deleted = list_deleted.max(Some(timestamp - 1)),
                _ => {}
            }
        }
        let live = |(place, (timestamp, _, expires, value)): (CellId, (Time, bool, Option<Time>, Option<i64>))| {
            let deleted = row_deleted.max(match place {
                CellId::Element(_) => list_deleted,
                CellId::Column("x") => self.x_dropped_at,
                _ => None,
            });
            (deleted < Some(timestamp) && expires.is_none_or(|at| now < at)).then_some((place, value?))
        };
        winners.into_iter().filter_map(live).collect()
    }
}

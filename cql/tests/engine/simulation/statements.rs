//! Random statements, each with what it should do.

use fastrand::Rng;

use super::model::{COUNTERS, CellId, Effect, Fact, Model, TABLES, Time};

/// Timestamps collide and run out of order, but by less than half of the grace period.
const SKEW: Time = 4;
const GRACE: Time = 10;
/// Every value that expires lives this long.
const TTL: Time = 7;
pub const ROWS: i64 = 6;
pub const VALUES: i64 = 4;

pub struct Statement(pub String, pub Vec<Effect>);

pub struct Generator<'a> {
    pub rng: &'a mut Rng,
    /// Any model with the current schema.
    pub model: &'a Model,
    pub partitions: i64,
    pub now: Time,
    /// Rises with each element that is added to a list.
    pub position: &'a mut i64,
}

impl Generator<'_> {
    pub fn statement(&mut self) -> Statement {
        if let Some(table) = self.model.0.iter().position(Option::is_none) {
            return self.create(table);
        }
        let (table, any) = (self.rng.usize(..COUNTERS), self.rng.usize(..TABLES));
        match self.rng.u8(..200) {
            0 => Statement(format!("DROP TABLE t{any}"), vec![Effect::Drop { table: any }]),
            1 => Statement(format!("TRUNCATE t{any}"), vec![Effect::Truncate { table: any }]),
            2..6 => self.alter(table),
            6..16 => self.index(table),
            194.. => self.view(table),
            16..36 => self.count(),
            36..42 => batch("COUNTER", [self.count(), self.count(), self.count()]),
            42..66 => batch("", [self.write(0), self.write(1), self.write(table)]),
            66..74 => {
                let ((k, c), value, timestamp) = (self.key(), self.value(), self.timestamp());
                let using = using(timestamp, None);
                let text = format!("UPDATE t{table} {using} SET l = l - [{value}] WHERE k = {k} AND c = {c}");
                Statement(text, vec![Effect::RemoveFromList { table, k, c, value, timestamp }])
            }
            _ => self.write(table),
        }
    }

    fn create(&mut self, table: usize) -> Statement {
        let columns = if table == COUNTERS { "n counter" } else { "a int, b int, x int, l list<int>" };
        let options = [
            "",
            "AND CLUSTERING ORDER BY (c DESC)",
            "AND compaction = {'class': 'TimeWindowCompactionStrategy', 'compaction_window_unit': 'MINUTES'}",
        ][self.rng.usize(..3)];
        let text = format!(
            "CREATE TABLE t{table} (k int, c int, {columns}, PRIMARY KEY (k, c)) WITH gc_grace_seconds = {GRACE} {options}"
        );
        Statement(text, vec![Effect::Create { table }])
    }

    fn has_x(&self, table: usize) -> bool {
        self.model.0[table].as_ref().is_some_and(|table| !table.lacks_x)
    }

    /// The drop is later than every write before it, and than some that will follow.
    fn alter(&self, table: usize) -> Statement {
        let timestamp = self.now + SKEW;
        match self.has_x(table) {
            true => {
                let text = format!("ALTER TABLE t{table} DROP x {}", using(timestamp, None));
                Statement(text, vec![Effect::DropColumn { table, timestamp }])
            }
            false => Statement(format!("ALTER TABLE t{table} ADD x int"), vec![Effect::AddColumn { table }]),
        }
    }

    /// An index changes no answer.
    fn index(&mut self, table: usize) -> Statement {
        let (column, kind) = [("a", ""), ("b", "USING 'sai'")][self.rng.usize(..2)];
        let text = match self.rng.u8(..6) {
            0 => format!("DROP INDEX IF EXISTS {column}{table}"),
            _ => format!("CREATE INDEX IF NOT EXISTS {column}{table} ON t{table} ({column}) {kind}"),
        };
        Statement(text, Vec::new())
    }

    /// A view changes no answer of its table. One has a regular column in its key, and the other a filter.
    fn view(&mut self, table: usize) -> Statement {
        let (name, definition) = [
            ("by_a", "* FROM t? WHERE k IS NOT NULL AND c IS NOT NULL AND a IS NOT NULL PRIMARY KEY (a, c, k)"),
            ("by_c", "k, c, b, l FROM t? WHERE k IS NOT NULL AND c >= 2 PRIMARY KEY (c, k)"),
        ][self.rng.usize(..2)];
        let definition = definition.replace('?', &table.to_string());
        let text = match self.rng.u8(..8) {
            0 => format!("DROP MATERIALIZED VIEW IF EXISTS {name}{table}"),
            _ => format!("CREATE MATERIALIZED VIEW IF NOT EXISTS {name}{table} AS SELECT {definition}"),
        };
        Statement(text, Vec::new())
    }

    fn count(&mut self) -> Statement {
        let ((k, c), amount) = (self.key(), self.rng.i64(1..1000));
        let text = format!("UPDATE t{COUNTERS} SET n = n + {amount} WHERE k = {k} AND c = {c}");
        Statement(text, vec![Effect::Count { k, c, amount }])
    }

    /// A statement that reads nothing.
    fn write(&mut self, table: usize) -> Statement {
        let ((k, c), timestamp, (first, second)) = (self.key(), self.timestamp(), (self.value(), self.value()));
        let ttl = (self.rng.u8(..4) == 0).then_some(TTL);
        let expires = ttl.map(|ttl| self.now + ttl);
        let cell = |place, value: Option<i64>| Fact::Cell { c, place, timestamp, value, expires: value.and(expires) };
        let column = ["a", "b", "x"][self.rng.usize(..2 + usize::from(self.has_x(table)))];
        let (row, stamp) = (format!("WHERE k = {k} AND c = {c}"), using(timestamp, ttl));
        let update = |assignment: String| format!("UPDATE t{table} {stamp} SET {assignment} {row}");
        let delete = |what: &str, from: &str| format!("DELETE {what} FROM t{table} {} {from}", using(timestamp, None));
        *self.position += 1;
        let (last, front) = (CellId::Element(*self.position), CellId::Element(-*self.position));

        let (text, facts) = match self.rng.u8(..40) {
            0 => (delete("", &format!("WHERE k = {k}")), vec![Fact::Rows { from: 0, to: ROWS, timestamp }]),
            1..4 => {
                let to = self.rng.i64(c + 1..=ROWS);
                let range = format!("WHERE k = {k} AND c >= {c} AND c < {to}");
                (delete("", &range), vec![Fact::Rows { from: c, to, timestamp }])
            }
            4..7 => (delete("", &row), vec![Fact::Rows { from: c, to: c + 1, timestamp }]),
            7..10 => (delete(column, &row), vec![cell(CellId::Column(column), None)]),
            10..15 => (update(format!("l = l + [{first}]")), vec![cell(last, Some(first))]),
            15..17 => (update(format!("l = [{first}] + l")), vec![cell(front, Some(first))]),
            17..19 => {
                (update(format!("l = [{first}]")), vec![Fact::Elements { c, timestamp }, cell(last, Some(first))])
            }
            19..30 => (update(format!("{column} = {first}")), vec![cell(CellId::Column(column), Some(first))]),
            _ => (
                format!("INSERT INTO t{table} (k, c, a, b) VALUES ({k}, {c}, {first}, {second}) {stamp}"),
                [(CellId::Marker, 0), (CellId::Column("a"), first), (CellId::Column("b"), second)]
                    .map(|(place, value)| cell(place, Some(value)))
                    .into(),
            ),
        };
        Statement(text, facts.into_iter().map(|fact| Effect::Write { table, k, fact }).collect())
    }

    fn key(&mut self) -> (i64, i64) {
        (self.rng.i64(0..self.partitions), self.rng.i64(0..ROWS))
    }

    fn value(&mut self) -> i64 {
        self.rng.i64(0..VALUES)
    }

    fn timestamp(&mut self) -> Time {
        self.now + self.rng.i64(-SKEW..=SKEW)
    }
}

fn using(timestamp: Time, ttl: Option<Time>) -> String {
    format!("USING TIMESTAMP {timestamp}000000{}", ttl.map_or(String::new(), |ttl| format!(" AND TTL {ttl}")))
}

fn batch(kind: &str, statements: [Statement; 3]) -> Statement {
    let (texts, effects): (Vec<_>, Vec<_>) = statements.into_iter().map(|Statement(text, does)| (text, does)).unzip();
    Statement(format!("BEGIN {kind} BATCH {} APPLY BATCH", texts.join("; ")), effects.concat())
}

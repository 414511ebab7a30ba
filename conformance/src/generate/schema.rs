//! Draws the types, tables and indexes of a case, and the changes to them in the middle of it.

use super::random::{Random, commas};
use super::table::{Clock, Column, Role, Table, contains, names, type_name};
use crate::value::{Scalar, Type};

/// A case's schema as its statements so far have left it.
pub(super) struct Schema<'a> {
    random: &'a Random,
    /// User types, each using only those before it.
    user_types: Vec<Type>,
    pub tables: Vec<Table>,
    pub dropped: Vec<Column>,
}

impl<'a> Schema<'a> {
    pub(super) fn new(random: &'a Random) -> Self {
        Self { random, user_types: Vec::new(), tables: Vec::new(), dropped: Vec::new() }
    }

    /// Decides the schema, and returns the statements that create it.
    pub(super) fn create_schema(&mut self) -> Vec<String> {
        let mut statements = Vec::new();
        for number in 0..self.random.below(3) {
            let fields: Vec<_> =
                (0..self.random.within(1..=3)).map(|field| (format!("f{field}"), self.kind(1))).collect();
            let declarations = commas(fields.iter().map(|(name, kind)| format!("{name} {}", type_name(kind, false))));
            statements.push(format!("CREATE TYPE u{number} ({declarations})"));
            self.user_types.push(Type::User(format!("u{number}"), fields));
        }
        for number in 0..self.random.pick(&[1, 1, 2]) {
            let mut table = self.table(format!("t{number}"));
            statements.push(self.create_table(&table));
            if let Some(column) = &table.embedding {
                let options = "WITH OPTIONS = {'similarity_function': 'euclidean'}";
                statements.push(format!("CREATE INDEX ON {} ({}) USING 'sai' {options}", table.name, column.name));
            }
            for _ in 0..self.random.pick(&[0, 0, 1, 2, 4]) {
                let column = self.indexable(&table);
                statements.push(self.create_index(&table, column));
                table.columns[column].indexed = true;
            }
            self.tables.push(table);
        }
        statements
    }

    fn table(&self, name: String) -> Table {
        let clock = if self.random.chance(8) {
            Clock::Counters
        } else {
            self.random.pick(&[Clock::Client, Clock::Server, Clock::Server])
        };
        let clustering = self.random.pick(&[0, 1, 1, 2, 2, 3]);
        let statics = if clustering > 0 { self.random.pick(&[0, 0, 1, 2]) } else { 0 };
        let shape = [
            (Role::Partition, "p", self.random.pick(&[1, 1, 1, 2, 2, 3])),
            (Role::Clustering, "c", clustering),
            (Role::Static, "s", statics),
            (Role::Regular, "v", self.random.within(1..=6)),
        ];
        let mut columns = Vec::new();
        for (role, letter, count) in shape {
            for number in 0..count {
                let name = if self.random.chance(10) {
                    format!("\"{letter} X{number}\"")
                } else {
                    format!("{letter}_{number}")
                };
                columns.push(self.column(name, role, clock));
            }
        }
        let expiring = clock != Clock::Counters && self.random.chance(45);
        let embedding = (clock != Clock::Counters && !expiring && self.random.chance(10)).then(|| {
            let kind = Type::Vector(Type::Scalar(Scalar::Float).into(), 2);
            Column { name: "e".into(), kind, role: Role::Regular, open: false, descending: false, indexed: false }
        });
        Table { name, columns, clock, expiring, embedding }
    }

    fn column(&self, name: String, role: Role, clock: Clock) -> Column {
        let in_key = matches!(role, Role::Partition | Role::Clustering);
        let kind = match in_key {
            true => self.ordered_kind(usize::from(self.random.chance(30)) * 2),
            false if clock == Clock::Counters => Type::Scalar(Scalar::Counter),
            false => self.kind(2),
        };
        let can_open = !in_key && matches!(kind, Type::List(_) | Type::Set(_) | Type::Map(..) | Type::User(..));
        let descending = role == Role::Clustering && self.random.chance(35);
        Column { name, kind, role, open: can_open && self.random.chance(75), descending, indexed: false }
    }

    /// A type that nests at most `depth` deep, user types apart.
    fn kind(&self, depth: usize) -> Type {
        let part = || self.kind(depth - 1);
        match self.random.below(if depth == 2 { 18 } else { 36 }) {
            _ if depth == 0 => Type::Scalar(self.random.scalar()),
            0 | 1 => Type::List(part().into()),
            2 | 3 => Type::Set(self.ordered_kind(depth - 1).into()),
            4 | 5 => Type::Map(self.ordered_kind(depth - 1).into(), part().into()),
            6 => Type::Tuple((0..self.random.within(2..=3)).map(|_| part()).collect()),
            7 | 8 if !self.user_types.is_empty() => self.random.pick(&self.user_types),
            9 if self.random.chance(50) => Type::Vector(part().into(), self.random.within(1..=3)),
            _ => Type::Scalar(self.random.scalar()),
        }
    }

    fn ordered_kind(&self, depth: usize) -> Type {
        loop {
            let kind = self.kind(depth);
            if !contains(&kind, Scalar::Duration) {
                return kind;
            }
        }
    }

    fn create_table(&self, table: &Table) -> String {
        let columns = commas(table.columns.iter().chain(&table.embedding).map(Column::declaration));
        let clustering = table.with_role(&[Role::Clustering]);
        let partition = format!("({})", names(&table.with_role(&[Role::Partition])));
        let key = commas([&partition].into_iter().chain(clustering.iter().map(|column| &column.name)));
        let mut options = Vec::new();
        if clustering.iter().any(|column| column.descending) {
            let order =
                |column: &&Column| format!("{} {}", column.name, if column.descending { "DESC" } else { "ASC" });
            options.push(format!("CLUSTERING ORDER BY ({})", commas(clustering.iter().map(order))));
        }
        if table.expiring && self.random.chance(15) {
            options.push("default_time_to_live = 1000".to_owned());
        }
        let with = if options.is_empty() { "" } else { " WITH " };
        format!("CREATE TABLE {} ({columns}, PRIMARY KEY ({key})){with}{}", table.name, options.join(" AND "))
    }

    /// The position of a column that may get an index.
    fn indexable(&self, table: &Table) -> usize {
        self.random.within(if table.expiring { table.key().len() } else { 0 }..=table.columns.len() - 1)
    }

    fn create_index(&self, table: &Table, column: usize) -> String {
        let Column { name, kind, open, .. } = &table.columns[column];
        let target = match kind {
            _ if self.random.chance(3) => format!("{}({name})", self.random.word("keys values entries full")),
            Type::Map(..) if *open => format!("{}({name})", self.random.word("keys values entries")),
            Type::List(_) | Type::Set(_) | Type::Map(..) if !open => format!("full({name})"),
            _ => name.clone(),
        };
        let using = match kind {
            _ if table.expiring || self.random.chance(35) => "",
            Type::Scalar(Scalar::Text) if self.random.chance(30) => {
                " USING 'sai' WITH OPTIONS = {'case_sensitive': 'false'}"
            }
            _ => " USING 'sai'",
        };
        format!("CREATE INDEX i{}_{} ON {} ({target}){using}", column, self.random.below(3), table.name)
    }

    /// Changes the table at `index`, or something that it uses. `count` makes new names unique.
    pub(super) fn alter(&mut self, index: usize, count: usize) -> String {
        let table = &self.tables[index];
        let name = table.name.clone();
        let column = self.random.below(table.columns.len());
        let chosen = &table.columns[column];
        match self.random.below(12) {
            0 | 1 => {
                let has_rows = table.columns.iter().any(|column| column.role == Role::Clustering);
                let role = if has_rows && self.random.chance(30) { Role::Static } else { Role::Regular };
                let added = self.column(format!("a_{}", count), role, table.clock);
                let statement = format!("ALTER TABLE {name} ADD {}", added.declaration());
                self.tables[index].columns.push(added);
                statement
            }
            2 | 3 => {
                let statement = format!("ALTER TABLE {name} DROP {}", chosen.name);
                if chosen.indexed || table.non_key().len() == 1 {
                    return format!("DESCRIBE TABLE {name}");
                }
                if matches!(chosen.role, Role::Static | Role::Regular) {
                    self.dropped.push(self.tables[index].columns.remove(column));
                }
                statement
            }
            // Cassandra leaves a user type inside a vector as it was, and can no longer flush a table that has one in
            // its clustering key and a storage-attached index.
            4 if !self.user_types.is_empty() && !self.has_user_type_in_vector() && !self.clusters_by_user_type() => {
                let kind = type_name(&self.random.pick(&self.user_types), true);
                format!("ALTER TYPE {kind} ADD a_{} {}", count, self.random.scalar())
            }
            5 if table.expiring => {
                format!("ALTER TABLE {name} WITH default_time_to_live = {}", self.random.word("0 100 5000"))
            }
            6 => format!("DROP INDEX i{column}_{}", self.random.below(3)),
            7 => format!("TRUNCATE {name}"),
            8 => "DESCRIBE KEYSPACE".to_owned(),
            _ => {
                let column = self.indexable(table);
                let statement = self.create_index(table, column);
                self.tables[index].columns[column].indexed = true;
                statement
            }
        }
    }

    fn clusters_by_user_type(&self) -> bool {
        let mut columns = self.tables.iter().flat_map(|table| &table.columns);
        columns.any(|column| column.role == Role::Clustering && has_user_type(&column.kind, true))
    }

    fn has_user_type_in_vector(&self) -> bool {
        let columns = self.tables.iter().flat_map(|table| &table.columns).chain(&self.dropped);
        columns.map(|column| &column.kind).chain(&self.user_types).any(|kind| has_user_type(kind, false))
    }
}

/// Whether there is a user type inside a vector, which `kind` itself may be in.
fn has_user_type(kind: &Type, is_in_vector: bool) -> bool {
    let within = |kind| has_user_type(kind, is_in_vector);
    match kind {
        Type::Scalar(_) | Type::Custom(_) => false,
        Type::Vector(element, _) => has_user_type(element, true),
        Type::List(element) | Type::Set(element) => within(element),
        Type::Map(key, value) => within(key) || within(value),
        Type::Tuple(elements) => elements.iter().any(within),
        Type::User(_, fields) => is_in_vector || fields.iter().any(|(_, kind)| within(kind)),
    }
}

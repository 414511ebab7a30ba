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
            if self.random.chance(30) {
                statements.extend(self.add_view(&mut table));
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
        let (clustering, compact) = (self.random.pick(&[0, 1, 1, 2, 2, 3]), self.random.chance(8));
        let statics = if clustering > 0 && !compact { self.random.pick(&[0, 0, 1, 2]) } else { 0 };
        let shape = [
            (Role::Partition, "p", self.random.pick(&[1, 1, 1, 2, 2, 3])),
            (Role::Clustering, "c", clustering),
            (Role::Static, "s", statics),
            (Role::Regular, "v", if compact && clustering > 0 { 1 } else { self.random.within(1..=6) }),
        ];
        let mut columns = Vec::new();
        for (role, letter, count) in shape {
            for number in 0..count {
                let name = if self.random.chance(10) {
                    format!("\"{letter} X{number}\"")
                } else {
                    format!("{letter}_{number}")
                };
                let column = self.column(name, role, clock);
                columns.push(Column { open: column.open && !compact, ..column });
            }
        }
        let expiring = clock != Clock::Counters && self.random.chance(45);
        let embedding = (clock != Clock::Counters && !expiring && !compact && self.random.chance(10)).then(|| {
            let kind = Type::Vector(Type::Scalar(Scalar::Float).into(), 2);
            Column { name: "e".into(), kind, role: Role::Regular, open: false, descending: false, indexed: false }
        });
        Table { name, columns, clock, expiring, embedding, compact, view: None }
    }

    /// Gives a table a view of all its columns, if it can have one. Cassandra's views drift if they have only some.
    fn add_view(&self, table: &mut Table) -> Option<String> {
        let has_statics = !table.with_role(&[Role::Static]).is_empty();
        (table.clock != Clock::Counters && !table.expiring && !table.compact && !has_statics).then_some(())?;
        let can_be_key = |column: &&Column| !column.open && !contains(&column.kind, Scalar::Duration);
        let extra = self.random.any(table.non_key().into_iter().filter(can_be_key)).filter(|_| self.random.chance(70));
        let key: Vec<_> = table.key().into_iter().chain(extra).collect();
        let key = self.random.some(key.len()..=key.len(), key);
        // A partition key of one column could be empty.
        let partition = self.random.within(key.len().min(2)..=key.len());
        let in_key = key.iter().enumerate().map(|(at, &column)| match at < partition {
            true => Column { role: Role::Partition, descending: false, ..column.clone() },
            false => Column { role: Role::Clustering, ..column.clone() },
        });
        let others = table.columns.iter().filter(|column| key.iter().all(|it| it.name != column.name)).cloned();
        let columns = in_key.chain(others).map(|column| Column { indexed: false, ..column }).collect();
        let view = Table { name: format!("{}_view", table.name), columns, embedding: None, view: None, ..*table };
        let clause = key.iter().map(|column| format!("{} IS NOT NULL", column.name)).collect::<Vec<_>>().join(" AND ");
        let statement = format!(
            "CREATE MATERIALIZED VIEW {} AS SELECT * FROM {} WHERE {clause} PRIMARY KEY ({})",
            view.name,
            table.name,
            primary_key(&view)
        );
        table.view = Some(view.into());
        Some(statement)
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
        let key = primary_key(table);
        let mut options = Vec::from_iter(table.compact.then(|| "COMPACT STORAGE".to_owned()));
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
        let Column { name, kind, open, role, .. } = &table.columns[column];
        let target = match kind {
            _ if self.random.chance(3) => format!("{}({name})", self.random.word("keys values entries full")),
            Type::Map(..) if *open => format!("{}({name})", self.random.word("keys values entries")),
            Type::List(_) | Type::Set(_) | Type::Map(..) if !open => format!("full({name})"),
            _ => name.clone(),
        };
        let using = match kind {
            _ if table.expiring || self.random.chance(35) => "",
            Type::Scalar(Scalar::Text | Scalar::Int) if *role == Role::Regular && self.random.chance(30) => {
                " USING 'org.apache.cassandra.index.sasi.SASIIndex'"
            }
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
            0..4 if table.compact => format!("DESCRIBE TABLE {name}"),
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
                if chosen.indexed || table.view.is_some() || table.non_key().len() == 1 {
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

fn primary_key(table: &Table) -> String {
    let partition = format!("({})", names(&table.with_role(&[Role::Partition])));
    commas([&partition].into_iter().chain(table.with_role(&[Role::Clustering]).iter().map(|column| &column.name)))
}

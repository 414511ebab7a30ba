//! Reads all that a tree holds in a range of tokens, tombstones included, as mutations of a bounded size.

use terrace_storage::{
    ClusteringRange, Database, Mutation, PartitionKey, Piece, Read, Result, RowSelection, Scan, TableId, Token, Update,
};

pub struct RangeScanner<'a> {
    database: &'a Database,
    tree: TableId,
    last_token: Token,
    /// Where the next page starts.
    from: Option<PartitionKey>,
    /// What is left of the last partition of the previous page.
    rest: Option<(PartitionKey, ClusteringRange)>,
}

impl<'a> RangeScanner<'a> {
    pub fn new(database: &'a Database, tree: TableId, first_token: Token, last_token: Token) -> Self {
        Self { database, tree, last_token, from: Some(PartitionKey::before(first_token)), rest: None }
    }

    pub fn all(database: &'a Database, tree: TableId) -> Self {
        Self::new(database, tree, Token::MIN, Token::MAX)
    }

    /// The next rows, as updates of the tree's table.
    pub async fn next(&mut self) -> Result<Option<Mutation>> {
        let (table, mut mutation) = (self.tree, Mutation::new());
        if let Some((key, range)) = self.rest.take() {
            let read = Read {
                table,
                key: key.clone(),
                slice: RowSelection { range, ..RowSelection::default() },
                bypass_cache: true,
            };
            let piece = self.database.read(read).await?;
            self.add(&mut mutation, key, piece);
        } else if let Some(from) = self.from.take() {
            let page = self
                .database
                .scan(Scan { table, from, last_token: self.last_token, slice: RowSelection::default() })
                .await?;
            self.from = page.partitions.last().filter(|_| !page.done).map(|(key, _)| key.after());
            page.partitions.into_iter().for_each(|(key, piece)| self.add(&mut mutation, key, piece));
        }
        Ok((!mutation.is_empty()).then_some(mutation))
    }

    fn add(&mut self, mutation: &mut Mutation, key: PartitionKey, piece: Piece) {
        mutation.add_update(Update {
            table: self.tree.without_namespace(),
            key: key.bytes(),
            partition: piece.partition.view(),
        });
        self.rest = piece.rest.map(|range| (key, range));
    }
}

//! Finds the reads on which Cassandra contradicts itself: asked for the same rows in another way, it gives Terrace's
//! answer.

use anyhow::Result;

use super::known_differences::{KnownDifference, lines, same_text};
use crate::client::Connection;
use crate::generate::Statement;
use crate::golden::{KEYSPACE, Outcome, Session};

const FILTERING: &str = " ALLOW FILTERING";

/// A read that differs.
pub(super) struct DifferingRead<'a> {
    pub reference: &'a mut Session,
    /// Another connection to the reference, for its schema.
    pub schema_connection: &'a mut Connection,
    pub statement: &'a Statement,
    /// The answer under test.
    pub actual: &'a Outcome,
}

impl DifferingRead<'_> {
    /// How the reference contradicts itself, if it does.
    pub fn contradiction(&mut self) -> Result<Option<KnownDifference>> {
        self.reference.mode.page_size = None;
        let text = &self.statement.commands[0].text;
        let reason = if self.statement.page_size.is_some() && same_text(&self.ask(text)?, self.actual) {
            "Cassandra's pages disagree with its unpaged answer, which Terrace gave"
        } else if self.agrees_with_all_columns_selected(text)? {
            "Cassandra overlooks a row that lives only through cells that are not selected"
        } else if text.contains(" WHERE ") && self.agrees_without_indexes(text)? {
            "Cassandra's index disagrees with its answer by filtering, which Terrace gave"
        } else if text.contains(" WHERE ") && same_text(&self.ask(text)?, self.actual) {
            "Cassandra gives Terrace's answer once its indexes have been built anew"
        } else {
            return Ok(None);
        };
        Ok(Some(KnownDifference(reason)))
    }

    /// The reference's answer to `text`, with the statement's bound values.
    fn ask(&mut self, text: &str) -> Result<Outcome> {
        let mut commands = self.statement.commands.clone();
        text.clone_into(&mut commands[0].text);
        commands.iter().try_fold(Outcome::default(), |_, command| self.reference.run(command))
    }

    fn agrees_with_all_columns_selected(&mut self, text: &str) -> Result<bool> {
        let Some(table) = text.split_once(" FROM ").and_then(|(_, rest)| rest.split(' ').next()) else {
            return Ok(false);
        };
        let Ok(all) = self.schema_connection.run(&format!("SELECT * FROM {KEYSPACE}.{table} LIMIT 1")) else {
            return Ok(false);
        };
        let names: String = all.columns.iter().map(|column| format!("\"{0}\" AS \"all {0}\", ", column.name)).collect();
        let opening = if text.starts_with("SELECT JSON ") { "SELECT JSON " } else { "SELECT " };
        // Without DISTINCT, the first row of each partition stands for it.
        let text = match text.split_once("DISTINCT ") {
            Some((start, rest)) => {
                let (clauses, limit) =
                    rest.split_at(rest.find(" LIMIT ").or(rest.find(FILTERING)).unwrap_or(rest.len()));
                format!("{start}{clauses} PER PARTITION LIMIT 1{limit}")
            }
            None => text.to_owned(),
        };
        let wide = lines(&self.ask(&text.replacen(opening, &format!("{opening}{names}"), 1))?);
        let narrow = lines(self.actual);
        let ends_alike = |(wide, narrow): (&String, &String)| wide.ends_with(narrow.trim_start_matches("'{"));
        Ok(wide.len() == narrow.len() && wide.iter().zip(&narrow).all(ends_alike))
    }

    /// Drops the reference's indexes, asks again, and creates them anew.
    fn agrees_without_indexes(&mut self, text: &str) -> Result<bool> {
        let mut indexes = Vec::new();
        for row in self.schema_connection.run(&format!("DESCRIBE KEYSPACE {KEYSPACE}"))?.rows {
            let row: Vec<_> = row.iter().flatten().map(|value| String::from_utf8_lossy(value).into_owned()).collect();
            if let [_keyspace, kind, name, definition] = row.as_slice()
                && kind == "index"
            {
                self.schema_connection.run(&format!("DROP INDEX {KEYSPACE}.{name}"))?;
                indexes.push(definition.clone());
            }
        }
        let filtered = self.ask(&format!("{}{FILTERING}", text.trim_end_matches(FILTERING)))?;
        for definition in &indexes {
            self.schema_connection.run(definition)?;
        }
        Ok(!indexes.is_empty() && same_text(&filtered, self.actual))
    }
}

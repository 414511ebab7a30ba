//! The latest changes to the schema, from which the engine follows it without loading all of it.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use terrace_storage::Command;

/// An engine that is further behind than this loads the whole schema.
const CAPACITY: usize = 256;

/// Commands of consecutive revisions, oldest first, each with the revision that it was made on.
#[derive(Default)]
pub struct RecentCommands(Mutex<VecDeque<(u64, Arc<Command>)>>);

impl RecentCommands {
    /// Adds a command once it has been applied, and before the layout shows its revision.
    pub fn push(&self, made_on: u64, command: Arc<Command>) {
        let mut commands = self.0.lock();
        if commands.back().is_some_and(|(last, _)| last + 1 != made_on) {
            commands.clear();
        } else if commands.len() == CAPACITY {
            commands.pop_front();
        }
        commands.push_back((made_on, command));
    }

    /// The commands that lead from `revision` to `latest`, unless some are missing.
    pub fn between(&self, revision: u64, latest: u64) -> Option<Vec<Arc<Command>>> {
        let commands = self.0.lock();
        let wanted = commands.iter().filter(|(made_on, _)| (revision..latest).contains(made_on));
        let found: Vec<_> = wanted.map(|(_, command)| command.clone()).collect();
        (revision + found.len() as u64 == latest).then_some(found)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gives_all_commands_between_two_revisions_or_none() {
        let recent = RecentCommands::default();
        let count = |revision, latest| recent.between(revision, latest).map(|commands| commands.len());
        assert_eq!([count(5, 5), count(4, 5)], [Some(0), None]);
        (5..8).for_each(|revision| recent.push(revision, Arc::default()));
        assert_eq!([count(5, 8), count(6, 7), count(4, 8), count(5, 20)], [Some(3), Some(1), None, None]);

        // A snapshot has led to revision 20.
        (20..21 + CAPACITY as u64).for_each(|revision| recent.push(revision, Arc::default()));
        assert_eq!([count(7, 22), count(20, 22), count(21, 23)], [None, None, Some(2)]);
    }
}

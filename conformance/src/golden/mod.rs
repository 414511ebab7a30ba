//! Golden scripts: statements with the answers that Cassandra gave. `docs/testing.md` describes the format.
//!
//! A [`Script`] is a list of [`Command`]s. A [`Session`] runs one and yields an [`Outcome`], whose text is what is
//! recorded and compared.

mod command;
mod logins;
mod outcome;
mod run;
mod script;
mod session;

pub use command::{Action, Command, View};
pub use outcome::Outcome;
pub use run::{Difference, record, replay, replay_with, scripts_for};
pub use script::{Script, Step};
pub use session::{KEYSPACE, Mode, Session};

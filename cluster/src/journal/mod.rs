//! The Raft logs of all this node's replicas, in the one commit log, so that one sync covers them all.
//!
//! A replica writes each `note` in its `book`, whose `ledger` knows where they went. The `writer` puts the notes of all
//! books in one order. At a start, `recovery` reads them again. The rosters in a log say which mirrors have its `trust`.

mod book;
mod ledger;
mod note;
mod recovery;
mod trust;
mod writer;

pub use book::Book;
pub use note::{Note, Standing};
pub use recovery::Recovered;
pub use trust::TRUST;
pub use writer::{Durability, Journal, Stopped};

//! Read hints: a replica tells the others what it has read, so that their caches are warm when reads come to them.
//!
//! - `recorder`: collects a replica's reads in a `buffer`. Hits in RAM first pass a `sampler`.
//! - `batch`: a buffer's contents, as they are sent. `hint_exchange` sends and applies them.
//! - `queue`: the reads that wait to warm the cache. `options`: the settings.
//!
//! Hints are never logged or sent twice, and every step drops them rather than hold up a request.

mod batch;
mod buffer;
mod options;
mod queue;
mod recorder;
mod sampler;

pub use batch::HintBatch;
pub use options::{HintOptions, HintRecipients};
pub use queue::WarmingReason;
pub use recorder::{HintRecorder, SharedHints};

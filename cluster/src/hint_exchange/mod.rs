//! Carries read hints between nodes: the `sender` ships each replica's batch, and the `receiver` warms the cache by it.

mod receiver;
mod sender;

pub use receiver::HintReceiver;
pub use sender::HintSender;

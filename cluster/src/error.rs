//! The errors that an operator is told. A client is told a `store::Error`.

/// The result of starting a node, or of changing a cluster.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a node cannot do what it was asked, or cannot go on.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The request makes no sense as it is, and nothing was changed. The text says what to do instead.
    #[error("{0}")]
    Refused(String),
    /// Too few nodes responded. The request can be tried again.
    #[error(transparent)]
    Request(#[from] terrace_storage::store::Error),
    /// This node's files failed.
    #[error(transparent)]
    Storage(#[from] terrace_storage::Error),
    /// The node cannot go on until it is started again.
    #[error("{0}")]
    Failed(String),
    /// The node is no longer a member.
    #[error("this node has been removed from its cluster; to join again, empty its directories")]
    Removed,
}

macro_rules! refuse {
    ($($text:tt)*) => { return Err($crate::Error::Refused(format!($($text)*))) };
}
pub(crate) use refuse;

//! The ways in which a request's body can be malformed. Each displays as the message that the client is sent.

/// A frame whose body is not a request. The connection can go on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    /// A field runs past the end of the body.
    #[error("The message ends in the middle of a field")]
    Truncated,
    /// A length is negative where that means nothing.
    #[error("The message has a field of length {0}")]
    Length(i32),
    /// A string is not UTF-8.
    #[error("The message has a string that is not UTF-8")]
    Utf8,
    /// The opcode is unknown, or is that of a response.
    #[error("Opcode {0:#04x} is not a request")]
    Opcode(u8),
    /// The consistency level is unknown.
    #[error("Unknown consistency level {0}")]
    Consistency(u16),
    /// The type of a BATCH is unknown.
    #[error("Unknown batch type {0}: use 0 (logged), 1 (unlogged) or 2 (counter)")]
    BatchType(u8),
    /// A statement in a BATCH is neither text nor an id.
    #[error("Unknown kind {0} of statement in a batch: use 0 (text) or 1 (prepared)")]
    BatchStatement(u8),
    /// The page size is 0.
    #[error("The page size cannot be 0: leave it out to get every row at once")]
    PageSize,
    /// The default timestamp is the one value that is reserved.
    #[error("The default timestamp must be greater than {}", i64::MIN)]
    Timestamp,
    /// A custom payload came with protocol v3.
    #[error("Custom payloads need protocol v4 or later")]
    CustomPayload,
    /// REGISTER names an unknown event.
    #[error("Unknown event type: use TOPOLOGY_CHANGE, STATUS_CHANGE or SCHEMA_CHANGE")]
    EventType,
    /// STARTUP has no usable `CQL_VERSION`.
    #[error("STARTUP needs a CQL_VERSION of 3.0.0 or later")]
    CqlVersion,
    /// STARTUP names an unknown compression algorithm.
    #[error("Unknown compression algorithm: use lz4 or snappy")]
    Compression,
    /// STARTUP asks for snappy with protocol v5.
    #[error("Snappy compression is not supported in protocol V5")]
    SnappyInV5,
}

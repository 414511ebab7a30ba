//! The values that a request binds to its markers.

/// A value that the client bound to a marker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    /// Null.
    Null,
    /// No value: what the marker would have set is left as it is.
    Unset,
    /// A serialized value, not yet validated.
    Bytes(&'a [u8]),
}

/// What terms may depend on in one execution.
#[derive(Clone, Copy, Debug, Default)]
pub struct Env<'a> {
    /// The bound values, in the order of the markers.
    pub values: &'a [Value<'a>],
    /// The time of the request, in microseconds since the epoch.
    pub now_micros: i64,
}

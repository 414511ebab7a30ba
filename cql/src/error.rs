//! Macros that make an [`Error`](crate::Error). The type itself is shared with the cluster, in `terrace_storage::store`.

/// Makes an `Error::Invalid` from a format string.
#[macro_export]
macro_rules! invalid {
    ($($message:tt)*) => { $crate::Error::Invalid(format!($($message)*)) };
}

/// Makes an `Error::Config` from a format string.
#[macro_export]
macro_rules! misconfigured {
    ($($message:tt)*) => { $crate::Error::Config(format!($($message)*)) };
}

/// Returns an `Error::Invalid`, made from a format string, unless the condition holds.
#[macro_export]
macro_rules! ensure {
    ($condition:expr, $($message:tt)*) => {
        if !$condition {
            return Err($crate::invalid!($($message)*));
        }
    };
}

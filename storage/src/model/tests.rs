//! Laws of the merge function.

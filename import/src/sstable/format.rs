//! The versions of Cassandra's formats, and what each changes in the files that are read.

use crate::error::{Problem, Step};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Format {
    /// `ma` to `me`, of Cassandra 3.
    M,
    /// `na` and `nb`, of Cassandra 4. `Statistics.db` has checksums, and a chunk may be left uncompressed.
    N,
    /// `oa`, and BTI's `da`, of Cassandra 5. A partition's tombstone has another form, and times reach beyond 2038.
    O,
}

impl Format {
    /// Reads `VERSION-ID-FORMAT-Data.db`.
    pub fn of_name(name: &str) -> Step<Self> {
        match name.split('-').collect::<Vec<_>>()[..] {
            ["ma" | "mb" | "mc" | "md" | "me", _, "big", _] => Ok(Self::M),
            ["na" | "nb", _, "big", _] => Ok(Self::N),
            ["oa", _, "big", _] | ["da", _, "bti", _] => Ok(Self::O),
            _ => Err(Problem::Unsupported(
                "its format is none of Cassandra 3.0 to 5.0; `nodetool upgradesstables` rewrites older files".into(),
            )),
        }
    }
}

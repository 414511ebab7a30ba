//! STARTUP: what a client chooses for its connection.

use crate::notation::Reader;
use crate::{Compression, Malformed, Version};

/// A STARTUP request whose choices can be served.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Startup<'a> {
    /// The compression chosen.
    pub compression: Option<Compression>,
    /// Every option as sent, such as `DRIVER_NAME`. Unknown ones are not an error.
    pub options: Vec<(&'a str, &'a str)>,
}

impl<'a> Startup<'a> {
    /// The value of an option. Names are not case-sensitive.
    pub fn option(&self, name: &str) -> Option<&'a str> {
        self.options.iter().rfind(|(key, _)| key.eq_ignore_ascii_case(name)).map(|&(_, value)| value)
    }

    pub(super) fn decode(body: &mut Reader<'a>, version: Version) -> Result<Self, Malformed> {
        let mut startup = Self { compression: None, options: body.list(|body| Ok((body.string()?, body.string()?)))? };

        // Versions beyond any that exists are accepted: the scylla driver asks for 4.0.0.
        let major = startup.option("CQL_VERSION").and_then(|cql| cql.split('.').next()?.parse::<u32>().ok());
        if major.is_none_or(|major| major < 3) {
            return Err(Malformed::CqlVersion);
        }
        if let Some(name) = startup.option("COMPRESSION") {
            let compression = Compression::from_name(name).ok_or(Malformed::Compression)?;
            if compression == Compression::Snappy && version >= Version::V5 {
                return Err(Malformed::SnappyInV5);
            }
            startup.compression = Some(compression);
        }
        Ok(startup)
    }
}

//! The responses that open a session.

use super::Response;
use crate::notation::Writer;
use crate::{Compression, Opcode, Version};

/// The answer to OPTIONS.
#[derive(Clone, Copy, Debug)]
pub struct Supported<'a> {
    /// The versions of CQL that a client may ask for, the preferred one first.
    pub cql_versions: &'a [&'a str],
}

impl Response for Supported<'_> {
    const OPCODE: Opcode = Opcode::Supported;

    fn encode(&self, version: Version, out: &mut Vec<u8>) {
        let algorithms = [Compression::Lz4.name(), Compression::Snappy.name()];
        let algorithms = if version >= Version::V5 { &algorithms[..1] } else { &algorithms };
        let options = [
            ("PROTOCOL_VERSIONS", &Version::NAMES[..]),
            ("COMPRESSION", algorithms),
            ("CQL_VERSION", self.cql_versions),
        ];
        out.short(options.len() as u16);
        for (name, values) in options {
            out.string(name);
            out.string_list(values);
        }
    }
}

/// The answer to REGISTER, and to STARTUP when no login is needed.
#[derive(Clone, Copy, Debug)]
pub struct Ready;

impl Response for Ready {
    const OPCODE: Opcode = Opcode::Ready;

    fn encode(&self, _: Version, _: &mut Vec<u8>) {}
}

/// The answer to STARTUP when a login is needed, with the class name of the authenticator.
#[derive(Clone, Copy, Debug)]
pub struct Authenticate<'a>(pub &'a str);

impl Response for Authenticate<'_> {
    const OPCODE: Opcode = Opcode::Authenticate;

    fn encode(&self, _: Version, out: &mut Vec<u8>) {
        out.string(self.0);
    }
}

/// Asks for another round of the login, with the server's SASL token.
#[derive(Clone, Copy, Debug)]
pub struct AuthChallenge<'a>(pub Option<&'a [u8]>);

impl Response for AuthChallenge<'_> {
    const OPCODE: Opcode = Opcode::AuthChallenge;

    fn encode(&self, _: Version, out: &mut Vec<u8>) {
        out.bytes(self.0);
    }
}

/// Ends a successful login, with the server's last SASL token.
#[derive(Clone, Copy, Debug)]
pub struct AuthSuccess<'a>(pub Option<&'a [u8]>);

impl Response for AuthSuccess<'_> {
    const OPCODE: Opcode = Opcode::AuthSuccess;

    fn encode(&self, _: Version, out: &mut Vec<u8>) {
        out.bytes(self.0);
    }
}

//! Decodes response bodies.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, bail, ensure};

use super::Reader;
use crate::value::Type;

/// A server's message.
#[derive(Clone, Debug, PartialEq)]
pub enum Response {
    /// The request failed, with this code and message.
    Error(ErrorCode, String),
    /// The answer to STARTUP and REGISTER.
    Ready,
    /// The answer to STARTUP when a login is needed, with the authenticator's class.
    Authenticate(String),
    /// The login has succeeded.
    AuthSuccess,
    /// The answer to OPTIONS.
    Supported(BTreeMap<String, Vec<String>>),
    /// The statement succeeded and has no result.
    Void,
    /// One page of rows.
    Rows(Rows),
    /// The keyspace now in use.
    Keyspace(String),
    /// The answer to PREPARE.
    Prepared(Prepared),
    /// What a statement changed, such as `CREATED TABLE shop.orders`.
    SchemaChange(String),
    /// A schema change, pushed to a connection that registered for it.
    SchemaEvent(String),
    /// A pushed change of topology or status, such as `NEW_NODE` or `DOWN`, and the node's address.
    NodeEvent(String, SocketAddr),
}

/// The code of an ERROR message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorCode(pub i32);

#[expect(missing_docs, reason = "the protocol's own names")]
impl ErrorCode {
    pub const SERVER: Self = Self(0x0000);
    pub const PROTOCOL: Self = Self(0x000A);
    pub const BAD_CREDENTIALS: Self = Self(0x0100);
    pub const UNAVAILABLE: Self = Self(0x1000);
    pub const OVERLOADED: Self = Self(0x1001);
    pub const WRITE_TIMEOUT: Self = Self(0x1100);
    pub const READ_TIMEOUT: Self = Self(0x1200);
    pub const READ_FAILURE: Self = Self(0x1300);
    pub const FUNCTION_FAILURE: Self = Self(0x1400);
    pub const WRITE_FAILURE: Self = Self(0x1500);
    pub const SYNTAX: Self = Self(0x2000);
    pub const UNAUTHORIZED: Self = Self(0x2100);
    pub const INVALID: Self = Self(0x2200);
    pub const CONFIGURATION: Self = Self(0x2300);
    pub const ALREADY_EXISTS: Self = Self(0x2400);
    pub const UNPREPARED: Self = Self(0x2500);

    /// Whether the server failed to answer, as opposed to refusing the request.
    pub fn blames_server(self) -> bool {
        [Self::SERVER, Self::WRITE_TIMEOUT, Self::READ_TIMEOUT, Self::READ_FAILURE, Self::WRITE_FAILURE].contains(&self)
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::SERVER => "ServerError",
            Self::PROTOCOL => "ProtocolError",
            Self::BAD_CREDENTIALS => "BadCredentials",
            Self::UNAVAILABLE => "Unavailable",
            Self::OVERLOADED => "Overloaded",
            Self::WRITE_TIMEOUT => "WriteTimeout",
            Self::READ_TIMEOUT => "ReadTimeout",
            Self::READ_FAILURE => "ReadFailure",
            Self::FUNCTION_FAILURE => "FunctionFailure",
            Self::WRITE_FAILURE => "WriteFailure",
            Self::SYNTAX => "SyntaxError",
            Self::UNAUTHORIZED => "Unauthorized",
            Self::INVALID => "Invalid",
            Self::CONFIGURATION => "ConfigError",
            Self::ALREADY_EXISTS => "AlreadyExists",
            Self::UNPREPARED => "Unprepared",
            Self(code) => return write!(f, "{code:#06x}"),
        })
    }
}

/// A result column or a bind marker.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    /// The column's name.
    pub name: String,
    /// The column's type.
    pub kind: Type,
}

/// A page of a result.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rows {
    /// The columns.
    pub columns: Vec<Column>,
    /// For each row, a serialized value or null for each column.
    pub rows: Vec<Vec<Option<Vec<u8>>>>,
    /// Present if more pages may follow.
    pub paging_state: Option<Vec<u8>>,
}

/// A prepared statement.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Prepared {
    /// The statement's id.
    pub id: Vec<u8>,
    /// The id of its result's metadata; empty before v5.
    pub result_id: Vec<u8>,
    /// The bind markers.
    pub variables: Vec<Column>,
    /// Which markers make up the partition key.
    pub key_indexes: Vec<u16>,
    /// The result's columns.
    pub columns: Vec<Column>,
}

const GLOBAL_TABLE: i32 = 0x01;
const MORE_PAGES: i32 = 0x02;
const NO_METADATA: i32 = 0x04;
const METADATA_CHANGED: i32 = 0x08;

impl Response {
    /// The code of the error, if it is one.
    pub fn code(&self) -> Option<ErrorCode> {
        if let Self::Error(code, _) = self { Some(*code) } else { None }
    }

    pub(super) fn decode(version: u8, opcode: u8, body: &mut Reader) -> Result<Self> {
        let response = match opcode {
            // The fields after an error's message depend on its code, and are left unread.
            0x00 => return Ok(Self::Error(ErrorCode(body.int()?), body.string()?)),
            0x02 => Self::Ready,
            0x03 => Self::Authenticate(body.string()?),
            0x10 => body.bytes().map(|_| Self::AuthSuccess)?,
            0x06 => Self::Supported(
                (0..body.short()?).map(|_| Ok((body.string()?, body.strings()?))).collect::<Result<_>>()?,
            ),
            0x08 => match body.int()? {
                1 => Self::Void,
                2 => Self::Rows(rows(body)?),
                3 => Self::Keyspace(body.string()?),
                4 => Self::Prepared(prepared(version, body)?),
                5 => Self::SchemaChange(schema_change(body)?),
                kind => bail!("unknown kind of result: {kind}"),
            },
            0x0C => match body.string()?.as_str() {
                "SCHEMA_CHANGE" => Self::SchemaEvent(schema_change(body)?),
                "TOPOLOGY_CHANGE" | "STATUS_CHANGE" => Self::NodeEvent(body.string()?, address(body)?),
                kind => bail!("unexpected event: {kind}"),
            },
            _ => bail!("unexpected opcode {opcode:#04x}"),
        };
        ensure!(body.is_empty(), "bytes are left over after {response:?}");
        Ok(response)
    }
}

fn rows(body: &mut Reader) -> Result<Rows> {
    let (mut page, width) = metadata(body)?;
    for _ in 0..body.int()? {
        page.rows.push((0..width).map(|_| Ok(body.bytes()?.map(Vec::from))).collect::<Result<_>>()?);
    }
    Ok(page)
}

/// An empty page, and the number of values in each of its rows.
fn metadata(body: &mut Reader) -> Result<(Rows, i32)> {
    let (flags, width) = (body.int()?, body.int()?);
    let paging_state = if flags & MORE_PAGES != 0 { body.bytes()?.map(Vec::from) } else { None };
    if flags & METADATA_CHANGED != 0 {
        body.short_bytes()?;
    }
    let columns = if flags & NO_METADATA == 0 { columns(body, flags, width)? } else { Vec::new() };
    Ok((Rows { columns, rows: Vec::new(), paging_state }, width))
}

fn columns(body: &mut Reader, flags: i32, count: i32) -> Result<Vec<Column>> {
    let skip_table = |body: &mut Reader| body.string().and_then(|_keyspace| body.string());
    if flags & GLOBAL_TABLE != 0 {
        skip_table(body)?;
    }
    let column = |_| {
        if flags & GLOBAL_TABLE == 0 {
            skip_table(body)?;
        }
        Ok(Column { name: body.string()?, kind: Type::read(body)? })
    };
    (0..count).map(column).collect()
}

fn prepared(version: u8, body: &mut Reader) -> Result<Prepared> {
    let id = body.short_bytes()?.to_vec();
    let result_id = if version == 5 { body.short_bytes()?.to_vec() } else { Vec::new() };
    let (flags, count) = (body.int()?, body.int()?);
    let key_parts = if version >= 4 { body.int()? } else { 0 };
    let key_indexes = (0..key_parts).map(|_| body.short()).collect::<Result<_>>()?;
    let variables = columns(body, flags, count)?;
    Ok(Prepared { id, result_id, variables, key_indexes, columns: metadata(body)?.0.columns })
}

fn address(body: &mut Reader) -> Result<SocketAddr> {
    let ip = match body.array()? {
        [4] => IpAddr::from(body.array::<4>()?),
        [16] => IpAddr::from(body.array::<16>()?),
        [length] => bail!("an address has {length} bytes"),
    };
    Ok((ip, u16::try_from(body.int()?)?).into())
}

fn schema_change(body: &mut Reader) -> Result<String> {
    let (change, target, mut name) = (body.string()?, body.string()?, body.string()?);
    if target != "KEYSPACE" {
        name = format!("{name}.{}", body.string()?);
    }
    if target == "FUNCTION" || target == "AGGREGATE" {
        name = format!("{name}({})", body.strings()?.join(", "));
    }
    Ok(format!("{change} {target} {name}"))
}

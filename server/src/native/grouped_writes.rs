//! The requests whose writes are committed as one group, and so are answered together.
//!
//! A request is only noted here. It is parsed again if the group fails or is slow, which is rare.

use terrace_protocol::{Frame, Header};
use tokio::time::Instant;

use super::reply::KnownColumns;
use super::statement::StatementRequest;
use crate::telemetry::RequestKind;

#[derive(Default)]
pub struct GroupedWrites {
    members: Vec<Member>,
    /// The bodies of the members, one after another.
    bodies: Vec<u8>,
}

pub struct Member {
    pub header: Header,
    pub kind: RequestKind,
    pub received: Instant,
    pub sent: Instant,
    pub warnings: Vec<String>,
    body_len: usize,
}

impl GroupedWrites {
    #[inline]
    pub fn push(
        &mut self,
        frame: Frame<'_>,
        kind: RequestKind,
        (received, sent): (Instant, Instant),
        warnings: Vec<String>,
    ) {
        self.members.push(Member { header: frame.header, kind, received, sent, warnings, body_len: frame.body.len() });
        self.bodies.extend_from_slice(frame.body);
    }

    /// The requests, in the order in which they came.
    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// The bytes of their bodies.
    pub fn bytes(&self) -> usize {
        self.bodies.len()
    }

    /// Each request, as if it had come alone. Prepared statements need no keyspace, and writes return no columns.
    pub fn separate(&self) -> impl Iterator<Item = StatementRequest> {
        let mut rest = &self.bodies[..];
        self.members.iter().map(move |&Member { header, kind, received, sent, body_len, .. }| {
            let body;
            (body, rest) = rest.split_at(body_len);
            let known = KnownColumns::new(false, None);
            StatementRequest { header, body: body.into(), kind, known, received, sent, keyspace: None }
        })
    }
}

//! The requests of a write group or a read group, which are answered together.
//!
//! A request is only noted here. A read is parsed again to be answered, and a write only if its group fails or is slow.

use terrace_protocol::{Frame, Header};
use terrace_storage::diagnostics::Profile;
use tokio::time::Instant;

use super::reply::KnownColumns;
use super::statement::StatementRequest;
use crate::telemetry::RequestKind;

#[derive(Default)]
pub struct GroupedRequests {
    members: Vec<Member>,
    /// The bodies of the members, one after another.
    bodies: Vec<u8>,
    /// That of the whole group.
    pub profile: Profile,
}

pub struct Member {
    pub header: Header,
    pub kind: RequestKind,
    pub received: Instant,
    pub sent: Instant,
    pub warnings: Vec<String>,
    pub known: KnownColumns,
    body_len: usize,
}

impl GroupedRequests {
    #[inline]
    pub fn push(
        &mut self,
        frame: Frame<'_>,
        (kind, known): (RequestKind, KnownColumns),
        (received, sent): (Instant, Instant),
        warnings: Vec<String>,
    ) {
        self.members.push(Member {
            header: frame.header,
            kind,
            received,
            sent,
            warnings,
            known,
            body_len: frame.body.len(),
        });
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

    /// The requests, each with its frame.
    pub fn frames(&self) -> impl Iterator<Item = (&Member, Frame<'_>)> {
        let mut rest = &self.bodies[..];
        self.members.iter().map(move |member| {
            let body;
            (body, rest) = rest.split_at(member.body_len);
            (member, Frame { header: member.header, body })
        })
    }

    /// Each request, as if it had come alone.
    pub fn separate(&self) -> impl Iterator<Item = StatementRequest> {
        self.frames().map(|(member, frame)| member.alone(frame, &self.profile))
    }
}

impl Member {
    /// Prepared statements need no keyspace.
    pub fn alone(&self, frame: Frame<'_>, profile: &Profile) -> StatementRequest {
        let Self { header, kind, known, received, sent, .. } = *self;
        StatementRequest {
            header,
            body: frame.body.into(),
            kind,
            known,
            received,
            sent,
            keyspace: None,
            profile: profile.clone(),
        }
    }
}

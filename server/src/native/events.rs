//! The events that a client has registered for.

use std::task::{Context, Poll};

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use terrace_cql::{Engine, NodeChange, SchemaChange};
use terrace_protocol::Encoder;
use terrace_protocol::request::EventType;
use terrace_protocol::response::{EVENT_STREAM, Event};
use tokio::sync::broadcast;

use super::reply;

/// A change that registered clients are told of.
pub enum Change {
    Schema(SchemaChange),
    Node(NodeChange),
}

/// A stream for each kind of event. It ends if the client falls behind.
#[derive(Default)]
pub struct Subscriptions(Vec<(EventType, BoxStream<'static, Change>)>);

impl Subscriptions {
    /// Subscribes to a kind of event. A standalone node has no changes of topology or status to report.
    pub fn add(&mut self, kind: EventType, engine: &Engine) {
        if self.0.iter().any(|(known, _)| *known == kind) {
            return;
        }
        if kind == EventType::SchemaChange {
            self.0.push((kind, until_lagging(engine.subscribe()).map(Change::Schema).boxed()));
        } else if let Some(changes) = engine.subscribe_to_nodes() {
            let is_wanted = move |change: &NodeChange| {
                let is_status = matches!(change, NodeChange::Up(_) | NodeChange::Down(_));
                std::future::ready(is_status == (kind == EventType::StatusChange))
            };
            self.0.push((kind, until_lagging(changes).filter(is_wanted).map(Change::Node).boxed()));
        }
    }

    /// The next event, or `None` if one was missed.
    #[inline]
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Change>> {
        let mut polled = self.0.iter_mut().map(|(_, changes)| changes.poll_next_unpin(cx));
        polled.find(Poll::is_ready).unwrap_or(Poll::Pending)
    }
}

fn until_lagging<T: Clone + Send + 'static>(receiver: broadcast::Receiver<T>) -> BoxStream<'static, T> {
    stream::unfold(receiver, async |mut receiver| Some((receiver.recv().await.ok()?, receiver))).boxed()
}

impl Change {
    pub fn send(&self, encoder: &mut Encoder) {
        let event = match self {
            Self::Schema(change) => Event::Schema(reply::schema_change(change)),
            Self::Node(NodeChange::Added(node)) => Event::NewNode(*node),
            Self::Node(NodeChange::Removed(node)) => Event::RemovedNode(*node),
            Self::Node(NodeChange::Up(node)) => Event::Up(*node),
            Self::Node(NodeChange::Down(node)) => Event::Down(*node),
        };
        encoder.send(EVENT_STREAM, &event);
    }
}

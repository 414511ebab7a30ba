//! The tables of `system_traces`. With `only_role`, they show only the requests of that role.

use uuid::Uuid;

use super::builder::{TableBuilder, row};
use crate::Result;
use crate::schema::OptionMap;
use crate::traces::{Traces, time_id};

pub(super) fn sessions(traces: &Traces, builder: &mut TableBuilder<'_>, only_role: Option<Uuid>) -> Result<()> {
    traces.matching(|id| builder.wants(id), only_role).into_iter().try_for_each(|(id, trace)| {
        row!(builder, [id], {
            client: trace.client,
            command: "QUERY",
            coordinator: trace.coordinator.ip(),
            coordinator_port: i32::from(trace.coordinator.port()),
            duration: trace.duration,
            parameters: &OptionMap::from_iter(trace.parameters),
            request: trace.request,
            started_at: trace.started_at / 1000,
        })
    })
}

pub(super) fn events(traces: &Traces, builder: &mut TableBuilder<'_>, only_role: Option<Uuid>) -> Result<()> {
    for (id, trace) in traces.matching(|id| builder.wants(id), only_role) {
        for ((elapsed, activity), nth) in trace.events.into_iter().zip(0..) {
            row!(builder, [id, time_id(trace.started_at + i64::from(elapsed), nth, id)], {
                activity: activity,
                source: trace.coordinator.ip(),
                source_elapsed: elapsed,
                source_port: i32::from(trace.coordinator.port()),
                thread: "request",
            })?;
        }
    }
    Ok(())
}

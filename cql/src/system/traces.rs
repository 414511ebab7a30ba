//! The tables of `system_traces`. With `only_role`, they show only the requests of that role.

use uuid::Uuid;

use super::sheet::{Sheet, row};
use crate::Result;
use crate::schema::OptionMap;
use crate::traces::{Traces, time_id};

pub(super) fn sessions(traces: &Traces, sheet: &mut Sheet<'_>, only_role: Option<Uuid>) -> Result<()> {
    traces.matching(|id| sheet.wants(id), only_role).into_iter().try_for_each(|(id, trace)| {
        row!(sheet, [id], {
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

pub(super) fn events(traces: &Traces, sheet: &mut Sheet<'_>, only_role: Option<Uuid>) -> Result<()> {
    for (id, trace) in traces.matching(|id| sheet.wants(id), only_role) {
        for ((elapsed, activity), nth) in trace.events.into_iter().zip(0..) {
            row!(sheet, [id, time_id(trace.started_at + i64::from(elapsed), nth, id)], {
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

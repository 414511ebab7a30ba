//! The sections about the requests to all nodes.

use maud::{Markup, html};

use super::line_chart::{self, Line};
use crate::admin::report::{time, wait};
use crate::diagnostics::history::{Activity, SLOTS};
use crate::diagnostics::overview::Overview;
use crate::native::SlowQuery;
use crate::telemetry::RequestTotals;

/// Takes the activity of each node over the same time.
type Measure = fn(&[&Activity]) -> Option<f64>;

pub fn charts(Overview { nodes, .. }: &Overview) -> Markup {
    let requests: Measure = |nodes| sum_of_rates(nodes, RequestTotals::count);
    let failed: Measure = |nodes| sum_of_rates(nodes, |requests| requests.failed);
    let refused: Measure = |nodes| sum_of_rates(nodes, |requests| requests.refused);
    let errors: Measure = |nodes| sum_of_rates(nodes, |requests| requests.failed + requests.refused);
    let p99: Measure = |nodes| {
        nodes.iter().fold(RequestTotals::default(), |sum, node| sum.combine(&node.requests, u64::saturating_add)).p99()
    };
    let now = nodes.first().and_then(|(_, own)| own.history.slots.keys().last().copied()).unwrap_or_default();
    let line = |measure: Measure| -> Line {
        let point = |age: i64| {
            let slots: Vec<_> = nodes.iter().filter_map(|(_, node)| node.history.slots.get(&(now - age))).collect();
            Some((1.0 - age as f64 / SLOTS as f64, measure(&slots)?))
        };
        (0..=SLOTS).rev().map(point).collect()
    };
    let minute: Vec<_> = nodes.iter().map(|(_, node)| &node.last_minute).collect();
    let latest = |measure: Measure, text: fn(f64) -> String| measure(&minute).map_or("–".into(), text);
    html! {
        section #requests {
            h2 { "The last hour" }
            .charts.small {
                (line_chart::render("Requests a second", &latest(requests, rate), &[line(requests)], rate))
                (line_chart::render("p99 latency", &latest(p99, wait), &[line(p99)], wait))
                (line_chart::render("Errors a second", &latest(errors, rate), &[line(failed), line(refused)], rate))
            }
            p.note {
                "For all nodes; the bold figures are of the last minute. Among the errors, "
                span.swatch.first {} "is for timeouts and failures, and " span.swatch.second {} "for requests that were wrong."
            }
        }
    }
}

fn sum_of_rates(nodes: &[&Activity], count: fn(&RequestTotals) -> u64) -> Option<f64> {
    nodes.iter().map(|node| node.per_second(count(&node.requests))).reduce(|sum, rate| sum + rate)
}

pub fn rate(per_second: f64) -> String {
    match per_second {
        0.0 => "0".into(),
        ..10.0 => format!("{per_second:.2}"),
        ..10_000.0 => format!("{per_second:.0}"),
        _ => format!("{:.1}k", per_second / 1e3),
    }
}

pub fn slow_queries(queries: &[SlowQuery]) -> Markup {
    html! {
        section #slow {
            h2 { "Slow queries" }
            @if queries.is_empty() { p.note { "There have been none." } }
            @for query in queries {
                p.query {
                    strong { (query.millis) " ms" } " " code { (query.query) }
                    @if let Some(key) = &query.partition { " in partition " code { (key) } }
                    br; span.note { (time(query.at)) ", from " (query.client) ": " (query.profile) }
                }
            }
        }
    }
}

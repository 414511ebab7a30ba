//! The sections about this node's row cache.

use bytesize::ByteSize;
use maud::{Markup, html};

use super::bar_chart::{self, Bar};
use crate::admin::report::{percent, wait};
use crate::diagnostics::cache::{Cache, Prediction};

pub fn hits(cache: &Cache) -> Markup {
    let recent = cache.recent.by_source();
    let holds = [Some(&cache.ram), Some(&cache.ssd), None];
    html! {
        section #hits {
            h2 { "Where this node serves reads" }
            .split { @for (name, _, share) in recent { div class=(name) style={ "width:" (percent(share)) } {} } }
            table {
                tr { th { "Tier" } th { "Share" } th { "Recent reads" } th { "Since the start" } th { "Entries" } th { "Size" } }
                @for (((name, reads, share), (_, total, _)), tier) in recent.into_iter().zip(cache.total.by_source()).zip(holds) {
                    tr {
                        td { span class={ "swatch " (name) } {} (name) }
                        td { (percent(share)) } td { (reads) } td { (total) }
                        td { @if let Some(tier) = tier { (tier.entries) } }
                        td { @if let Some(tier) = tier { (ByteSize(tier.bytes)) } }
                    }
                }
            }
            p.note { "Recent reads are those of the last minute or two. They waited " (wait(cache.mean_wait_seconds)) " for a device on average." }
        }
    }
}

pub fn predictions(cache: &Cache) -> Markup {
    let bars = |predictions: &[Prediction], value: fn(&Prediction) -> f64, text: fn(f64) -> String| {
        let bar = |p: &Prediction| Bar {
            label: ByteSize(p.size_bytes).to_string(),
            value: value(p),
            text: text(value(p)),
            is_current: p.scale == 1.0,
        };
        predictions.iter().map(bar).collect::<Vec<_>>()
    };
    let longest_wait = cache.predictions.iter().map(|prediction| prediction.mean_wait_seconds).fold(0.0, f64::max);
    html! {
        section #predictions {
            h2 { "What other sizes would give" }
            @if cache.recent.count() == 0 || cache.predictions.is_empty() {
                p.note { "Predictions appear once reads have gone through the row cache." }
            } @else {
                .charts {
                    @for (tier, predictions) in cache.predictions_by_tier() {
                        (bar_chart::render(&format!("Hit ratio, by size of the {tier} tier"), &bars(predictions, |p| p.hit_ratio, percent), 1.0))
                        (bar_chart::render(&format!("Mean wait, by size of the {tier} tier"), &bars(predictions, |p| p.mean_wait_seconds, wait), longest_wait))
                    }
                }
                p.note { "The bold bar is the present size. Simulated on 1 key in " (1.0 / cache.sampled_share) ", from a cold cache at the last start." }
            }
        }
    }
}

//! A chart of paired bars, Terrace's beside Cassandra's.

use super::results::Pair;
use crate::cassandra;
use crate::report::number;
use crate::svg::{COLOURS, MARGIN, MUTED, WIDTH, bar, image, legend, text};

const BARS_LEFT: f64 = 240.0;
const LONGEST_BAR: f64 = 440.0;
const BARS_TOP: f64 = 108.0;
const BAR_HEIGHT: f64 = 17.0;
const PAIR_HEIGHT: f64 = 50.0;

/// A chart. Bars start at zero, on a linear scale.
pub struct Chart {
    /// What is measured, and which way is better.
    pub title: &'static str,
    /// The conditions of the measurement.
    pub note: String,
    /// Whether all pairs share a scale. Otherwise the longer bar of each fills the width.
    pub one_scale: bool,
    /// The pairs with their labels. One that lacks a figure is left out.
    pub pairs: Vec<(String, Pair)>,
}

impl Chart {
    /// The image, if there is anything to show.
    pub fn svg(&self) -> Option<String> {
        let whole = self
            .pairs
            .iter()
            .filter_map(|(label, pair)| Some((label, [pair.terrace?, pair.cassandra?], pair.times_better()?)));
        let pairs: Vec<_> = whole.collect();
        let largest = pairs.iter().flat_map(|(_, values, _)| *values).reduce(f64::max)?;
        let height = BARS_TOP + PAIR_HEIGHT * pairs.len() as f64 + 6.0;
        let theirs = format!("Apache Cassandra {}, warmed", cassandra::VERSION);
        let mut parts = legend(BARS_LEFT, ["Terrace", &theirs]);
        parts.push(text(WIDTH - MARGIN, 90.0, &format!(r#"text-anchor="end" {MUTED}"#), "Times better"));
        for (index, (label, values, times_better)) in pairs.into_iter().enumerate() {
            let top = BARS_TOP + PAIR_HEIGHT * index as f64;
            let scale = LONGEST_BAR / if self.one_scale { largest } else { values[0].max(values[1]) };
            parts.push(text(BARS_LEFT - 12.0, top + 22.0, r#"text-anchor="end" font-size="14""#, label));
            for ((value, colour), y) in values.into_iter().zip(COLOURS).zip([top, top + BAR_HEIGHT + 2.0]) {
                let length = value * scale;
                parts.push(bar(BARS_LEFT, y, length, BAR_HEIGHT, colour));
                parts.push(text(BARS_LEFT + length + 6.0, y + 13.0, "", &number(value)));
            }
            let style = r#"text-anchor="end" font-size="18" font-weight="bold""#;
            parts.push(text(WIDTH - MARGIN, top + 24.0, style, &format!("{}×", number(times_better))));
        }
        Some(image(self.title, &self.note, height, &parts))
    }
}

//! Plain bars, and lines over time. Both start at zero, on a linear scale.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use crate::report::number;
use crate::svg::{COLOURS, MARGIN, MUTED, WIDTH, bar, image, legend, text};

const TO_THE_LEFT: &str = r#"text-anchor="end""#;

/// Two series of a count for each second.
pub struct Panel {
    pub title: &'static str,
    pub lines: Vec<Vec<u64>>,
}

pub fn save(folder: &Path, name: &str, svg: &str) -> Result<()> {
    fs::create_dir_all(folder)
        .and_then(|()| fs::write(folder.join(name), svg))
        .with_context(|| format!("cannot write {name}"))
}

pub fn bars(title: &str, note: &str, values: &[(impl AsRef<str>, f64)]) -> String {
    let (left, top, step) = (270.0, 80.0, 32.0);
    let scale = 480.0 / values.iter().map(|(_, value)| *value).fold(f64::MIN_POSITIVE, f64::max);
    let parts = (0..).zip(values).flat_map(|(row, (label, value))| {
        let (y, length) = (top + step * f64::from(row), value * scale);
        let label = text(left - 12.0, y + 16.0, TO_THE_LEFT, label.as_ref());
        [label, bar(left, y, length, 22.0, COLOURS[0]), text(left + length + 6.0, y + 16.0, "", &number(*value))]
    });
    image(title, note, top + step * values.len() as f64 + 12.0, &parts.collect::<Vec<_>>())
}

pub fn lines(title: &str, note: &str, names: [&str; 2], panels: &[Panel]) -> String {
    let (left, top, bottom, gap) = (MARGIN + 50.0, 130.0, 310.0, 24.0);
    let width = (WIDTH - MARGIN - left + gap) / panels.len() as f64 - gap;
    let most =
        panels.iter().flat_map(|panel| panel.lines.iter().flatten()).max().map_or(1.0, |&most| most.max(1) as f64);
    let mut parts = legend(MARGIN, names);
    parts.extend(
        [(top, number(most)), (bottom, "0".into())].map(|(y, label)| text(left - 8.0, y + 4.0, TO_THE_LEFT, &label)),
    );
    for (column, Panel { title, lines }) in (0..).zip(panels) {
        let (x, seconds) = (left + (width + gap) * f64::from(column), lines.iter().map(Vec::len).max().unwrap_or(0));
        parts
            .extend([bar(x, top, width, bottom - top, "#f3f5f7"), text(x, top - 10.0, r#"font-weight="bold""#, title)]);
        parts.push(text(x + width, bottom + 18.0, &format!("{TO_THE_LEFT} {MUTED}"), &format!("{seconds} s")));
        for (line, colour) in lines.iter().zip(COLOURS).rev() {
            let point = |(second, &count): (usize, &u64)| {
                format!(
                    "{:.1},{:.1}",
                    x + width * (second as f64 + 0.5) / seconds as f64,
                    bottom - (bottom - top) * count as f64 / most
                )
            };
            let points = Vec::from_iter(line.iter().enumerate().map(point)).join(" ");
            parts.push(format!(r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2.5"/>"#));
        }
    }
    image(title, note, bottom + 32.0, &parts)
}

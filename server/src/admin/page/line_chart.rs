//! A small chart of the last hour, as inline SVG.

use maud::{Markup, html};

const WIDTH: f64 = 260.0;
const PLOT_HEIGHT: f64 = 80.0;
/// Room for the scale above the plot, and for the times below.
const MARGIN: f64 = 18.0;

/// The points of a line: each one's place in the hour from 0 to 1, and its value. `None` leaves a gap.
pub type Line = Vec<Option<(f64, f64)>>;

/// Lines from zero, the first on top. `latest` is the figure beside the title, and `text` shows a value.
pub fn render(title: &str, latest: &str, lines: &[Line], text: fn(f64) -> String) -> Markup {
    let greatest = lines.iter().flatten().flatten().map(|point| point.1).fold(0.0, f64::max);
    let baseline = MARGIN + PLOT_HEIGHT;
    let path = |line: &Line| {
        let runs = line.split(Option::is_none).filter(|run| !run.is_empty()).map(|run| {
            let y = |value: f64| baseline - if greatest > 0.0 { PLOT_HEIGHT * value / greatest } else { 0.0 };
            let points: Vec<_> =
                run.iter().flatten().map(|&(x, value)| format!("{:.1} {:.1}", x * WIDTH, y(value))).collect();
            // A last segment of no length makes a dot of a lone point.
            format!("M{}h0", points.join("L"))
        });
        runs.collect::<String>()
    };
    html! {
        figure.history {
            figcaption { (title) strong { (latest) } }
            svg viewBox={ "-2 0 " (WIDTH + 4.0) " " (baseline + MARGIN) } role="img" aria-label=(title) {
                @if greatest > 0.0 {
                    text.label.start x="0" y=(MARGIN - 5.0) { (text(greatest)) }
                    line.top x1="0" x2=(WIDTH) y1=(MARGIN) y2=(MARGIN) {}
                }
                line x1="0" x2=(WIDTH) y1=(baseline) y2=(baseline) {}
                @for (place, line) in lines.iter().enumerate().rev() { path.second[place > 0] d=(path(line)) {} }
                text.label.start x="0" y=(baseline + 14.0) { "an hour ago" }
                text.label.end x=(WIDTH) y=(baseline + 14.0) { "now" }
            }
        }
    }
}

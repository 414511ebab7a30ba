//! A small bar chart, as inline SVG.

use maud::{Markup, html};

const BAR_PITCH: usize = 76;
const BAR_WIDTH: usize = 52;
const PLOT_HEIGHT: f64 = 130.0;
/// Room for a value above the tallest bar, and for a label below.
const MARGIN: f64 = 22.0;

pub struct Bar {
    pub label: String,
    pub value: f64,
    /// The value as it is displayed.
    pub text: String,
    pub is_current: bool,
}

/// Bars from zero, with `top` as the full height.
pub fn render(title: &str, bars: &[Bar], top: f64) -> Markup {
    let (width, baseline) = (bars.len() * BAR_PITCH, MARGIN + PLOT_HEIGHT);
    html! {
        figure {
            figcaption { (title) }
            svg viewBox={ "0 0 " (width) " " (baseline + MARGIN) } role="img" aria-label=(title) {
                @for (index, bar) in bars.iter().enumerate() {
                    @let height = if top > 0.0 { PLOT_HEIGHT * bar.value / top } else { 0.0 };
                    @let middle = index * BAR_PITCH + BAR_PITCH / 2;
                    g.current[bar.is_current] {
                        rect x=(middle - BAR_WIDTH / 2) y=(baseline - height) width=(BAR_WIDTH) height=(height) {}
                        text.value x=(middle) y=(baseline - height - 6.0) { (bar.text) }
                        text.label x=(middle) y=(baseline + 16.0) { (bar.label) }
                    }
                }
                line x1="0" x2=(width) y1=(baseline) y2=(baseline) {}
            }
        }
    }
}

//! The SVG elements of charts. Each chart has its own background, so that it reads on light and dark pages alike.

/// The width of every chart.
pub const WIDTH: f64 = 860.0;
/// The margin at a chart's sides.
pub const MARGIN: f64 = 24.0;
/// The colours of the main series, and of the one that it is compared with.
pub const COLOURS: [&str; 2] = ["#0b7a5f", "#9aa4b1"];
/// The style of secondary text.
pub const MUTED: &str = r##"fill="#57606a""##;

/// A whole image, with a title and a note above its `parts`.
pub fn image(title: &str, note: &str, height: f64, parts: &[String]) -> String {
    let opening = [
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#1f2328">"##
        ),
        format!("<title>{}</title>", escape(title)),
        format!(r##"<rect width="{WIDTH}" height="{height}" rx="8" fill="#fff"/>"##),
        text(MARGIN, 36.0, r#"font-size="19" font-weight="bold""#, title),
        text(MARGIN, 58.0, MUTED, note),
    ];
    [&opening, parts].concat().join("\n") + "\n</svg>\n"
}

/// The names of the two colours, from `left` on.
pub fn legend(left: f64, names: [&str; 2]) -> Vec<String> {
    let entries = names.into_iter().zip([left, left + 90.0]).zip(COLOURS);
    entries.flat_map(|((name, x), colour)| [bar(x, 79.0, 12.0, 12.0, colour), text(x + 18.0, 90.0, "", name)]).collect()
}

/// A rectangle.
pub fn bar(x: f64, y: f64, width: f64, height: f64, colour: &str) -> String {
    format!(r#"<rect x="{x}" y="{y}" width="{width:.1}" height="{height}" fill="{colour}"/>"#)
}

/// A line of text, with `style` as its attributes.
pub fn text(x: f64, y: f64, style: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y}" {style}>{}</text>"#, escape(words))
}

fn escape(words: &str) -> String {
    words.replace('&', "&amp;").replace('<', "&lt;")
}

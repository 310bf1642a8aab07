//! A case's results as an SVG chart, with a panel of bars for each unit that several figures share.

use std::fmt::{self, Write};

use crate::results::{CaseResults, Figure, TIMES};

const WIDTH: f64 = 760.0;
const MARGIN: f64 = 20.0;
const ROW: f64 = 28.0;
/// The width of one character of a label, and of the number after a bar.
const LETTER: f64 = 7.4;
const NUMBER: f64 = 60.0;
const OURS: &str = "#1f6feb";
const PEERS: &str = "#9aa4af";

pub struct Chart<'a> {
    pub results: &'a CaseResults,
    /// The line under the title.
    pub method: &'a str,
}

impl fmt::Display for Chart<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let figures = &self.results.figures;
        let longest =
            figures.iter().filter(|it| it.unit != TIMES).map(|it| it.label.chars().count()).max();
        let left = MARGIN + LETTER * longest.unwrap_or(0) as f64;
        let (mut body, mut y, mut drawn) = (String::new(), 62.0, vec![TIMES]);
        for Figure { unit, .. } in figures {
            let panel: Vec<_> = figures.iter().filter(|it| it.unit == *unit).collect();
            if !drawn.contains(unit) && panel.iter().filter(|it| it.value.highest > 0.0).count() > 1
            {
                y = draw_panel(&mut body, &panel, left, y)?;
                drawn.push(unit);
            }
        }
        let (title, method, height) = (escape(&self.results.title), escape(self.method), y + 8.0);
        write!(
            f,
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#1f2328">
<title>{title}</title>
<rect width="{WIDTH}" height="{height}" rx="6" fill="#ffffff"/>
<text x="{MARGIN}" y="30" font-size="15" font-weight="bold">{title}</text>
<text x="{MARGIN}" y="50" font-size="12" fill="#59636e">{method}</text>
{body}</svg>
"##
        )
    }
}

/// Draws a panel below `top`, and returns the y coordinate of its end.
fn draw_panel(out: &mut String, panel: &[&Figure], left: f64, top: f64) -> Result<f64, fmt::Error> {
    let highest = panel.iter().map(|it| it.value.highest).fold(0.0, f64::max);
    let x = |value: f64| left + 10.0 + value / highest * (WIDTH - MARGIN - NUMBER - left - 10.0);
    let has_peers = panel.iter().any(|it| it.label.contains("sixhop"));
    let (start, unit, mut y) = (x(0.0), escape(panel[0].unit), top + 18.0);
    writeln!(out, r#"<text x="{start:.1}" y="{y}" font-weight="bold">{unit}</text>"#)?;
    y += 8.0;
    for Figure { label, value, .. } in panel {
        let color = if has_peers && !label.contains("sixhop") { PEERS } else { OURS };
        let (label, width, middle, line) =
            (escape(label), x(value.median) - start, y + 10.0, y + 14.5);
        let (from, to, after, median) =
            (x(value.lowest), x(value.highest), x(value.highest) + 6.0, value.median);
        let decimals = if median < 10.0 { 2 } else { 1 };
        writeln!(
            out,
            r##"<text x="{left:.1}" y="{line}" text-anchor="end">{label}</text>
<rect x="{start:.1}" y="{y}" width="{width:.1}" height="20" fill="{color}"/>
<path d="M{from:.1} {middle}H{to:.1}" stroke="#1f2328"/>
<text x="{after:.1}" y="{line}">{median:.decimals$}</text>"##
        )?;
        y += ROW;
    }
    Ok(y)
}

fn escape(text: &str) -> String {
    text.replace(char::is_control, " ")
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bars_start_at_zero_and_text_stays_text() {
        let mut results = CaseResults::new("test", "a <b> & c");
        results.add_one("sixhop", "Mpps", 8.0);
        results.add_one("a peer", "Mpps", 2.0);
        let svg = Chart { results: &results, method: "" }.to_string();
        let bars = svg.lines().filter(|line| line.starts_with("<rect x"));
        let widths: Vec<f64> =
            bars.map(|bar| bar.split('"').nth(5).unwrap().parse().unwrap()).collect();
        assert!((widths[0] / widths[1] - 4.0).abs() < 0.01, "{svg}");
        assert!(svg.contains("a &lt;b&gt; &amp; c"));
    }
}

//! Draws rates as bars, and formats them as short numbers.

use ratatui_core::{buffer::Buffer, layout::Rect, style::Color};

const EIGHTHS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// Draws `rates` from the right edge leftward, with `peak` at the top. Zero is a dim baseline, and
/// any other rate is shown in color, however small it is.
pub fn bars(page: &mut Buffer, area: Rect, rates: &[f64], peak: f64, color: Color) {
    for (age, x) in (area.left()..area.right()).rev().enumerate() {
        let rate = rates.get(age).copied().unwrap_or(0.0);
        let (mut eighths, color) = match rate > 0.0 {
            true => ((rate / peak * f64::from(8 * area.height)).round().max(1.0) as usize, color),
            false => (1, Color::DarkGray),
        };
        for y in (area.top()..area.bottom()).rev() {
            page[(x, y)].set_char(EIGHTHS[eighths.min(8)]).set_fg(color);
            eighths = eighths.saturating_sub(8);
        }
    }
}

/// Formats `value` with three digits, an SI prefix and `unit`, as in `1.25 Mpps`.
pub fn scaled(mut value: f64, unit: &str) -> String {
    let mut prefixes = ["", "k", "M", "G", "T", "P", "E"].as_slice();
    while value >= 999.5 && prefixes.len() > 1 {
        (value, prefixes) = (value / 1000.0, &prefixes[1..]);
    }
    let decimals = match (prefixes[0], value) {
        ("", 0.0 | 0.95..) | (_, 99.95..) => 0,
        ("", _) | (_, 9.995..) => 1,
        _ => 2,
    };
    format!("{value:.decimals$} {}{unit}", prefixes[0])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_keep_to_three_figures() {
        let shown =
            [0.0, 0.4, 7.0, 999.4, 999.5, 9996.0, 1.25e6, 99.96e9].map(|it| scaled(it, "x"));
        assert_eq!(
            shown,
            ["0 x", "0.4 x", "7 x", "999 x", "1.00 kx", "10.0 kx", "1.25 Mx", "100 Gx"]
        );
    }

    #[test]
    fn the_newest_rate_is_on_the_right() {
        let mut page = Buffer::empty(Rect::new(0, 0, 4, 2));
        let area = page.area;
        bars(&mut page, area, &[100.0, 75.0, 25.0], 100.0, Color::Green);
        let drawn: String = page.content.iter().map(|cell| cell.symbol()).collect();
        assert_eq!(drawn, "  ▄█▁▄██");
    }
}

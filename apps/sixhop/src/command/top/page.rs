//! The layout of the screen: two fixed lines, and a scrolling page below them.

use std::collections::BTreeMap;
use std::time::Duration;

use ratatui_core::buffer::Buffer;
use ratatui_core::layout::{Constraint::Fill, Constraint::Length, Layout, Rect};
use ratatui_core::style::{Color, Stylize};
use ratatui_core::text::{Line, Span};
use ratatui_core::widgets::Widget;
use sixhop::report::{Interface, NeighborState};

use super::graph::{bars, scaled};
use super::history::{Count, Direction, History};
use crate::output::{count_of, grouped, printable, span, variant_name};

const HEADER: u16 = 2;
const SMALLEST: (u16, u16) = (40, 5);
/// From this width on there is room for graphs, and for the two tables side by side.
const WIDE: u16 = 76;
const TALLEST_GRAPH: u16 = 4;
const NAME: u16 = 12;
/// The width of a rate such as `1.25 Gbit/s` or `peak 1.25 M`.
const RATE: u16 = 11;

/// Draws the whole screen, and limits `scroll` to the length of the page.
pub fn frame(history: &History, area: Rect, scroll: &mut u16, silence: Option<Duration>) -> Buffer {
    let mut frame = Buffer::empty(area);
    if area.width < SMALLEST.0 || area.height < SMALLEST.1 {
        Line::from("too small: q quits").render(area, &mut frame);
        return frame;
    }
    let room = area.height - HEADER;
    let page = Page::fitted(history, area.width, room);
    let hidden = page.area.height.saturating_sub(room);
    *scroll = hidden.min(*scroll);
    let shown = page.content.iter().skip(usize::from(*scroll) * usize::from(area.width));
    let below_header = frame.content.iter_mut().skip(usize::from(HEADER) * usize::from(area.width));
    below_header.zip(shown).for_each(|(cell, shown)| cell.clone_from(shown));

    let [first, second] = header(history);
    first.render(line_of(area, 0), &mut frame);
    second.render(line_of(area, 1), &mut frame);
    let hint = match silence {
        Some(time) => format!(" no answer for {} ", span(time.as_secs())).red().reversed(),
        None if hidden > 0 => " ↑↓ scroll, q quits".dark_gray(),
        None => " q quits".dark_gray(),
    };
    Line::from(hint).right_aligned().render(line_of(area, 0), &mut frame);
    frame
}

/// Returns the same figures as plain text, without graphs or colors.
pub fn plain(history: &History) -> String {
    let page = Page::draw(history, WIDE - 1, 2);
    let rows = page.content.chunks(page.area.width.into());
    let rows = rows.map(|row| row.iter().map(|cell| cell.symbol()).collect::<String>());
    let lines = header(history).map(|line| line.to_string()).into_iter().chain(rows);
    lines.map(|line| line.trim_end().to_owned() + "\n").collect()
}

fn header(history: &History) -> [Line<'static>; 2] {
    let status = &history.latest.status;
    let about = format!(
        "  {}, up {}, {}, {}",
        variant_name(status.role),
        span(status.uptime_seconds),
        count_of(status.routes, "route"),
        count_of(status.connections, "connection"),
    );
    let drops = history.latest.drops().map(|(reason, _)| history.rate(&Count::Dropped(reason)));
    let totals = [
        ("received", history.rate(&Count::Received)),
        ("forwarded", history.rate(&Count::Forwarded)),
        ("dropped", drops.fold(0.0, |sum, rate| sum + rate)),
        ("delivered", history.rate(&Count::Delivered)),
        ("originated", history.rate(&Count::Originated)),
    ];
    let total = |(name, rate)| [format!("{name} ").into(), (scaled(rate, "pps") + "  ").bold()];
    ["sixhop".bold() + Span::from(about), totals.into_iter().flat_map(total).collect()]
}

fn line_of(area: Rect, number: u16) -> Rect {
    Rect { y: area.y + number, height: 1, ..area }.intersection(area)
}

/// A buffer that grows downward as it is drawn on.
struct Page<'a> {
    history: &'a History,
    buffer: Buffer,
    /// The number of lines for each port and each worker.
    tall: u16,
}

impl<'a> Page<'a> {
    /// Draws the page with the tallest graphs that fit in `room` lines.
    fn fitted(history: &'a History, width: u16, room: u16) -> Buffer {
        let least = Self::draw(history, width, 1);
        let graphs = history.latest.interfaces.len() + history.latest.status.workers.len();
        let spare = usize::from(room.saturating_sub(least.area.height)) / graphs.max(1);
        let tallest = if width < WIDE { 2 } else { TALLEST_GRAPH };
        match tallest.min(1 + spare as u16) {
            1 => least,
            tall => Self::draw(history, width, tall),
        }
    }

    fn draw(history: &'a History, width: u16, tall: u16) -> Buffer {
        let mut page = Self { history, buffer: Buffer::empty(Rect::new(0, 0, width, 0)), tall };
        page.ports();
        page.workers();
        page.tables();
        page.buffer
    }

    fn is_wide(&self) -> bool {
        self.buffer.area.width >= WIDE
    }

    fn add(&mut self, height: u16) -> Rect {
        let old = self.buffer.area;
        self.buffer.resize(Rect { height: old.height + height, ..old });
        Rect { y: old.height, height, ..old }
    }

    /// Writes as many of `lines` as `area` has room for.
    fn write<'l>(&mut self, area: Rect, lines: impl IntoIterator<Item = impl Into<Line<'l>>>) {
        for (row, line) in area.rows().zip(lines) {
            line.into().render(row, &mut self.buffer);
        }
    }

    fn heading(&mut self, area: Rect, text: impl Into<String>) {
        self.write(area, [Line::from(text.into()).bold().reversed()]);
    }

    fn ports(&mut self) {
        let ports = &self.history.latest.interfaces;
        let longest = ports.iter().map(|it| Span::from(printable(&it.name)).width()).max();
        let name = (longest.unwrap_or(0) as u16).min(self.buffer.area.width / 3).max(NAME);
        let columns = Layout::horizontal([Length(name), Fill(1), Fill(1)]).spacing(1);
        let heading = line_of(self.add(2), 1);
        let columns: [Rect; 3] = columns.areas(heading);
        self.heading(heading, "PORT");
        for (column, title) in columns[1..].iter().zip(["IN", "OUT"]) {
            self.heading(*column, format!("{title:>width$}", width = RATE.into()));
        }
        for port in ports {
            let row = self.add(self.tall);
            let [name, inward, outward] =
                columns.map(|it| Rect { y: row.y, height: row.height, ..it });
            self.write(name, about(port));
            for (area, direction, color) in
                [(inward, Direction::In, Color::Green), (outward, Direction::Out, Color::Blue)]
            {
                let bits = 8.0 * self.history.rate(&Count::Bytes(port.name.clone(), direction));
                let frames = Count::Frames(port.name.clone(), direction);
                self.rate(area, &frames, Some(scaled(bits, "bit/s")), color);
            }
        }
    }

    fn workers(&mut self) {
        let heading = line_of(self.add(2), 1);
        let [name, rest] = Layout::horizontal([Length(NAME), Fill(1)]).spacing(1).areas(heading);
        self.heading(heading, "WORKER");
        self.heading(rest, format!("{:>width$}", "IN", width = RATE.into()));
        for (number, worker) in self.history.latest.status.workers.iter().enumerate() {
            let Rect { y, height, .. } = self.add(self.tall);
            let core = worker.core.map_or("not pinned".into(), |core| format!("core {core}"));
            self.write(
                Rect { y, height, ..name },
                [format!("worker {number}").bold(), core.dark_gray()],
            );
            self.rate(Rect { y, height, ..rest }, &Count::Worker(number), None, Color::Cyan);
        }
    }

    /// Draws a packet rate and, if there is room, `detail`, the peak and the graph.
    fn rate(&mut self, area: Rect, count: &Count, detail: Option<String>, color: Color) {
        let figures = Rect { width: RATE, ..area }.intersection(area);
        let graph = Rect { x: figures.right() + 1, ..area }.intersection(area);
        let rates: Vec<_> = self.history.rates(count).take(graph.width.into()).collect();
        let peak = rates.iter().copied().fold(0.0, f64::max);
        let mut lines = vec![scaled(self.history.rate(count), "pps").bold()];
        lines.extend(detail.map(Span::from));
        if self.is_wide() {
            lines.push(format!("peak {}", scaled(peak, "").trim_end()).dark_gray());
            bars(&mut self.buffer, graph, &rates, peak, color);
        }
        self.write(figures, lines.into_iter().map(|it| Line::from(it).right_aligned()));
    }

    fn tables(&mut self) {
        let (drops, neighbors) = (drops(self.history), neighbors(self.history));
        let heights = [drops.len(), neighbors.len()].map(|rows| rows as u16 + 1);
        self.add(1);
        let [left, right] = if self.is_wide() {
            let area = self.add(heights[0].max(heights[1]));
            Layout::horizontal([Fill(1), Length(22)]).spacing(2).areas(area)
        } else {
            [self.add(heights[0] + 1), self.add(heights[1])]
        };
        let total = grouped(self.history.latest.status.neighbors as u64);
        let drop_figures = format!("{:>11}{:>16}", "RATE", "TOTAL");
        self.table(left, ("DROPS".into(), drop_figures).into(), drops);
        self.table(right, ("NEIGHBORS".into(), total).into(), neighbors);
    }

    fn table(&mut self, area: Rect, heading: Row, rows: Vec<Row>) {
        // An empty line would not be drawn.
        self.heading(area, " ");
        for (line, Row { name, figures, color }) in
            area.rows().zip([heading].into_iter().chain(rows))
        {
            self.write(line, [Line::from(name).fg(color)]);
            self.write(line, [Line::from(figures).right_aligned()]);
        }
    }
}

fn about(port: &Interface) -> [Span<'static>; 3] {
    let (state, color) = match (port.up, port.disabled) {
        (_, true) => (" disabled", Color::Red),
        (false, _) => (" down", Color::Red),
        _ => ("", Color::Reset),
    };
    [
        (printable(&port.name) + state).bold().fg(color),
        variant_name(port.driver).dark_gray(),
        printable(&port.device).dark_gray(),
    ]
}

struct Row {
    name: String,
    figures: String,
    color: Color,
}

impl From<(String, String)> for Row {
    fn from((name, figures): (String, String)) -> Self {
        Self { name, figures, color: Color::Reset }
    }
}

/// Returns the rows of the drop table. Reasons with current drops come first, in red.
fn drops(history: &History) -> Vec<Row> {
    let with_rate = |(reason, total): (String, u64)| {
        (history.rate(&Count::Dropped(reason.clone())), total, printable(&reason))
    };
    let mut drops: Vec<_> = history.latest.drops().map(with_rate).collect();
    drops.sort_by(|a, b| b.0.total_cmp(&a.0).then(b.1.cmp(&a.1)));
    let row = |(rate, total, name)| Row {
        name,
        figures: format!("{:>11}{:>16}", scaled(rate, "pps"), grouped(total)),
        color: if rate > 0.0 { Color::Red } else { Color::Reset },
    };
    match drops.is_empty() {
        true => vec![("none".into(), String::new()).into()],
        false => drops.into_iter().map(row).collect(),
    }
}

fn neighbors(history: &History) -> Vec<Row> {
    let mut states = BTreeMap::<NeighborState, usize>::new();
    for (state, count) in history.latest.interfaces.iter().flat_map(|it| &it.neighbors) {
        *states.entry(*state).or_default() += count;
    }
    states
        .into_iter()
        .map(|(state, count)| (variant_name(state), grouped(count as u64)).into())
        .collect()
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use serde_json::{from_value, json};

    use super::super::history::Sample;
    use super::*;

    /// Returns a sample with two ports, each of which has received and sent `frames` frames.
    fn sample(time: Instant, frames: u64) -> Sample {
        let port = |name| {
            json!({
                "name": name, "driver": "tap", "device": "\x1b[2J", "mode": "", "role": "router",
                "up": true, "disabled": false, "advertising": false, "mac": "02:00:00:00:00:01",
                "mtu": 1500, "received": frames, "received_bytes": 100 * frames, "sent": frames,
                "sent_bytes": 0, "missed": 0, "lost": 0, "neighbors": { "stale": 1000 },
            })
        };
        let status = json!({
            "version": "", "role": "router", "ready": true, "uptime_seconds": 1, "interfaces": 2,
            "workers": [{ "core": 1, "received": 2 * frames }], "interfaces_up": 2, "routes": 1,
            "route_load_seconds": 0, "lookup_bytes": 0, "neighbors": 2000, "connections": 0,
            "observers": 0,
        });
        let mut counters = sixhop::report::Counters::default();
        counters.dropped.insert("no_route".into(), frames / 100);
        let interfaces = from_value(json!([port("lan"), port(&"網".repeat(21))])).unwrap();
        Sample { time, status: from_value(status).unwrap(), interfaces, counters }
    }

    fn history(counts: [u64; 2]) -> History {
        let start = Instant::now();
        let mut history = History::new(sample(start, counts[0]));
        history.add(sample(start + Duration::from_secs(2), counts[1]));
        history
    }

    #[test]
    fn rates_come_from_the_time_between_samples_and_are_never_negative() {
        let words =
            |counts| plain(&history(counts)).split_whitespace().collect::<Vec<_>>().join(" ");
        let rising = words([0, 5000]);
        for wanted in [
            "lan 2.50 kpps 2.50 kpps tap 2.00 Mbit/s 0 bit/s",
            "worker 0 5.00 kpps",
            "no_route 25 pps 50",
            "stale 2,000",
        ] {
            assert!(rising.contains(wanted), "{rising}");
        }
        assert!(words([5000, 0]).contains("lan 0 pps 0 pps"));
    }

    #[test]
    fn every_size_of_terminal_is_drawn_without_a_control_character() {
        let history = history([0, 5000]);
        for width in [0, 1, 39, 40, 75, 76, 77, 1000] {
            for height in [0, 1, 4, 5, 24, 200] {
                let frame = frame(&history, Rect::new(0, 0, width, height), &mut 9999, None);
                assert!(frame.content.iter().all(|it| !it.symbol().contains(char::is_control)));
            }
        }
    }
}

//! Sets up the terminal, writes the cells that have changed, and restores the terminal.

use std::fmt::Write;
use std::{env, io};

use anyhow::Result;
use ratatui_core::buffer::{Buffer, Cell};
use ratatui_core::layout::Rect;
use ratatui_core::style::{Color, Modifier};
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};
use signal_hook::{consts::SIGTSTP, low_level::emulate_default_handler};

use crate::output::print;

/// The alternate screen, cleared, with no cursor and no wrapping.
const ENTER: &str = "\x1b[?1049h\x1b[0m\x1b[2J\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[0m\x1b[?7h\x1b[?25h\x1b[?1049l";
const CLEAR: &str = "\x1b[0m\x1b[2J";

/// The terminal in full-screen mode. Dropping this restores the terminal.
pub struct Screen {
    modes: Termios,
    shown: Buffer,
    has_color: bool,
}

impl Screen {
    pub fn enter() -> Result<Self> {
        let has_color = env::var_os("NO_COLOR").is_none_or(|it| it.is_empty());
        let modes = termios::tcgetattr(io::stdout())?;
        let mut screen = Self { modes, shown: Buffer::default(), has_color };
        screen.reinitialize()?;
        Ok(screen)
    }

    /// Sets the terminal up again, after another program may have used it.
    pub fn reinitialize(&mut self) -> Result<()> {
        // Read keys one at a time without echo. Ctrl-C and Ctrl-Z still send their signals.
        let mut modes = self.modes.clone();
        modes.local_modes -= LocalModes::ICANON | LocalModes::ECHO;
        modes.special_codes[SpecialCodeIndex::VMIN] = 1;
        termios::tcsetattr(io::stdout(), OptionalActions::Now, &modes)?;
        let was_left = self.shown.area.is_empty();
        self.shown.reset();
        print(if was_left { ENTER } else { CLEAR })
    }

    /// Suspends the program, and returns when the shell resumes it.
    pub fn suspend(&mut self) -> Result<()> {
        self.leave();
        emulate_default_handler(SIGTSTP)?;
        self.reinitialize()
    }

    fn leave(&mut self) {
        self.shown = Buffer::default();
        _ = print(LEAVE);
        _ = termios::tcsetattr(io::stdout(), OptionalActions::Flush, &self.modes);
    }

    /// Returns the terminal's size, or 80 by 24 for a serial line that reports none.
    pub fn area(&self) -> Rect {
        let size = termios::tcgetwinsize(io::stdout()).ok();
        let size = size.map(|it| (it.ws_col, it.ws_row)).filter(|size| size.0 > 0 && size.1 > 0);
        let (width, height) = size.unwrap_or((80, 24));
        Rect::new(0, 0, width.min(1000), height.min(500))
    }

    pub fn show(&mut self, frame: Buffer) -> Result<()> {
        let mut text = String::new();
        if frame.area != self.shown.area {
            self.shown = Buffer::empty(frame.area);
            text += CLEAR;
        }
        let (mut cursor, mut style) = (None, String::new());
        for (x, y, cell) in self.shown.diff(&frame) {
            if cursor.replace((x + 1, y)) != Some((x, y)) {
                write!(text, "\x1b[{};{}H", y + 1, x + 1)?;
            }
            let wanted = self.style_of(cell);
            if wanted != style {
                style = wanted;
                text += &style;
            }
            text += cell.symbol();
        }
        self.shown = frame;
        print(&text)
    }

    fn style_of(&self, cell: &Cell) -> String {
        let color = match cell.fg {
            _ if !self.has_color => "",
            Color::Red => ";31",
            Color::Green => ";32",
            Color::Blue => ";94",
            Color::Cyan => ";36",
            Color::DarkGray => ";90",
            _ => "",
        };
        let code = |modifier, code| if cell.modifier.contains(modifier) { code } else { "" };
        format!("\x1b[0{}{}{color}m", code(Modifier::BOLD, ";1"), code(Modifier::REVERSED, ";7"))
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        self.leave();
    }
}

//! Writes TOML for people to read and edit. Callers must pass only text that needs no escaping.

use std::fmt::Display;

use sixhop_proto::time::Lifetime;

/// The TOML text that is being written.
#[derive(Default)]
pub struct Output {
    text: String,
    /// Whether lines are written as comments.
    pub is_disabled: bool,
}

impl Output {
    fn line(&mut self, line: impl Display) {
        let mark = if self.is_disabled { "# " } else { "" };
        self.text += &format!("{mark}{line}\n");
    }

    pub fn comment(&mut self, comment: impl Display) {
        self.line(format_args!("# {comment}"));
    }

    /// Begins `[path]`.
    pub fn table(&mut self, path: impl Display) {
        self.text.push('\n');
        self.line(format_args!("[{path}]"));
    }

    /// Begins `[[path.list]]`.
    pub fn entry(&mut self, path: &str, list: &str) {
        self.table(format_args!("[{path}.{list}]"));
    }

    pub fn value(&mut self, key: &str, value: impl Display) {
        self.line(format_args!("{key} = {value}"));
    }

    pub fn text(&mut self, key: &str, text: impl Display) {
        self.value(key, format_args!("\"{text}\""));
    }

    /// Writes a key only if it has a value that differs from sixhop's default, `ours`.
    pub fn unless<T: Display + PartialEq>(&mut self, ours: T, key: &str, value: Option<T>) {
        if let Some(value) = value.filter(|value| *value != ours) {
            self.value(key, value);
        }
    }

    pub fn preference(&mut self, level: Option<&str>) {
        if let Some(level) = level.filter(|level| *level != "medium") {
            self.text("preference", level);
        }
    }

    pub fn millis(&mut self, key: &str, millis: u64) {
        match millis % 1000 {
            0 => self.text(key, format_args!("{}s", millis / 1000)),
            _ => self.text(key, format_args!("{millis}ms")),
        }
    }

    pub fn lifetime(&mut self, key: &str, seconds: u32) {
        self.text(key, Lifetime(seconds));
    }

    pub fn finish(self) -> String {
        self.text
    }
}

/// `["a", "b"]`.
pub fn list(items: &[impl Display]) -> String {
    let items: Vec<_> = items.iter().map(|item| format!("\"{item}\"")).collect();
    format!("[{}]", items.join(", "))
}

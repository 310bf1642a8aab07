//! Tests of the examples in the README and in docs/. New pages and examples are found
//! automatically.

mod command_lines;
mod configurations;

use std::fs;
use std::path::{Path, PathBuf};

/// A fenced block or a span of code.
struct Code {
    /// The page and the line.
    place: String,
    /// The text after a block's opening fence. `None` for a span.
    language: Option<String>,
    text: String,
}

fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap()
}

fn pages_under(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| pages_under(entry.unwrap().path())).collect(),
        Err(_) if path.extension() == Some("md".as_ref()) => vec![path],
        Err(_) => Vec::new(),
    }
}

fn code_in_the_manual() -> Vec<Code> {
    let pages = ["README.md", "docs"].map(|name| pages_under(project().join(name))).concat();
    let read = |page: &PathBuf| {
        let name = page.strip_prefix(project()).unwrap().display().to_string();
        code_in(&name, &fs::read_to_string(page).unwrap())
    };
    pages.iter().flat_map(read).collect()
}

fn code_in(page: &str, markdown: &str) -> Vec<Code> {
    let is_fence = |line: &str| line.trim_start().starts_with("```");
    let mut lines = markdown.lines().zip(1..).peekable();
    let mut found = Vec::new();
    while let Some((line, number)) = lines.next() {
        let place = format!("{page}:{number}");
        if is_fence(line) {
            let language = Some(line.trim().trim_start_matches('`').into());
            let body = lines.by_ref().take_while(|(line, _)| !is_fence(line));
            let text = body.flat_map(|(line, _)| [line, "\n"]).collect();
            found.push(Code { place, language, text });
            continue;
        }
        // A span may continue on the next line.
        let mut prose = line.replace("\\|", "|");
        while prose.matches('`').count() % 2 == 1
            && let Some((more, _)) = lines.next_if(|(line, _)| !is_fence(line))
        {
            prose = format!("{prose} {more}");
        }
        let span = |text: &str| Code { place: place.clone(), language: None, text: text.into() };
        found.extend(prose.split('`').skip(1).step_by(2).map(span));
    }
    found
}

#[test]
fn code_is_found_in_spans_and_in_indented_blocks() {
    let found = code_in("page", "Run `a\nb` or `c`.\n\n- This:\n  ```sh\n  d\n  ```\n");
    let found = found.iter().map(|it| (&*it.place, it.language.as_deref(), it.text.trim()));
    let expected = [("page:1", None, "a b"), ("page:1", None, "c"), ("page:5", Some("sh"), "d")];
    assert_eq!(Vec::from_iter(found), expected);
}

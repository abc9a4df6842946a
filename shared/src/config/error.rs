//! Config errors. Text from the file enters a message only through [`quote`], which withholds what could be a key.

use std::fmt;
use std::path::{Path, PathBuf};

/// What is wrong with a config: `FILE:LINE: thing: cause (fix)`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    path: PathBuf,
    /// Absent when the fault is the whole file's.
    line: Option<usize>,
    message: String,
}

impl Error {
    pub(super) fn in_file(path: &Path, cause: &str) -> Self {
        Self { path: path.to_owned(), line: None, message: format!("the config file {cause}") }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        write!(f, ": {}", self.message)
    }
}

impl std::error::Error for Error {}

/// An [`Error`] that knows its offset in the text, but not yet its line.
#[derive(Debug)]
pub struct Problem {
    pub at: usize,
    pub message: String,
}

impl Problem {
    /// Uses only the parser's description: its `Display` shows the line, which may hold a key.
    pub fn syntax(error: &toml::de::Error, text: &str) -> Self {
        let span = error.span().unwrap_or_default();
        let (before, after) = text.split_at(text.floor_char_boundary(span.start));
        let line = [before.rsplit('\n').next(), after.lines().next()].map(Option::unwrap_or_default).concat();
        let code = line.split('#').next().unwrap_or_default();

        let cause = error.message();
        let fix = if code.contains(['“', '”', '„', '‘', '’']) {
            "replace the typographic quotes with \"".to_owned()
        } else if code.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
            "replace the no-break spaces with plain ones".to_owned()
        } else if cause.contains("duplicate") {
            format!("give {} once; a list's entries each start with [[double brackets]]", quote(&text[span.clone()]))
        } else if cause.contains("escape") {
            "double each backslash, or use 'single quotes'".to_owned()
        } else {
            "write key = value, with addresses, names, keys and units in \"quotes\"".to_owned()
        };
        Self { at: span.start, message: format!("not valid TOML: {cause} ({fix})") }
    }

    pub fn locate(self, path: &Path, text: &str) -> Error {
        let line = 1 + text.bytes().take(self.at).filter(|&octet| octet == b'\n').count();
        Error { path: path.to_owned(), line: Some(line), message: self.message }
    }
}

/// `text` in quotes, short, on one line, and withheld if it could be a key that was put in the wrong place.
pub fn quote(text: &str) -> String {
    const LONGEST: usize = 100;
    if could_be_key(text) {
        return "\"…\"".into();
    }
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("{:?}", format!("{}…", &text[..end])),
        None => format!("{text:?}"),
    }
}

/// Whether `text` has a run of hex digits as long as most of the shortest key.
pub fn could_be_key(text: &str) -> bool {
    text.split(|c: char| !(c.is_ascii_hexdigit() || is_key_separator(c)))
        .any(|run| run.bytes().filter(u8::is_ascii_hexdigit).count() >= 24)
}

/// What may stand between the digits of a key.
pub fn is_key_separator(c: char) -> bool {
    c.is_whitespace() || matches!(c, ':' | '-' | '_')
}

/// The one of `known` that `wrong` is most likely a slip for.
pub fn closest<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let wrong = wrong.chars().take(100).collect::<String>().to_lowercase().replace('_', "-");
    let scored = known.into_iter().map(|name| (strsim::osa_distance(&wrong, &name.to_lowercase()), name));
    scored.filter(|&(distance, name)| distance <= (name.len().max(wrong.len()) / 3).max(1)).min().map(|(_, name)| name)
}

/// The fix for a word that is not among `known`: the closest of them, or else all.
pub fn suggest(wrong: &str, known: &[&str]) -> String {
    match (closest(wrong, known.iter().copied()), known) {
        (Some(name), _) => format!("did you mean \"{name}\"?"),
        (None, [rest @ .., last]) if !rest.is_empty() => format!("use {} or {last}", rest.join(", ")),
        (None, _) => format!("use {}", known.concat()),
    }
}

//! The log, on standard error: as text or as JSON, and in either an entry is exactly one line.

use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;
use std::{env, fmt};

use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::{Writer, debug_fn};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields, MakeWriter};
use tracing_subscriber::registry::LookupSpan;

use crate::config::{Config, LogFormat};
use crate::text::{printable, printable_json, timestamp};

const FORMAT_VARIABLE: &str = "STITCH_LOG_FORMAT";

static IS_JSON: AtomicBool = AtomicBool::new(false);

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().map(|text| text.trim().to_owned()).filter(|text| !text.is_empty())
}

/// A second call changes nothing.
pub(crate) fn init() {
    let setting = variable("STITCH_LOG");
    let level = setting.as_ref().map_or(Ok(LevelFilter::INFO), |text| text.parse());
    let colour = io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let subscriber = subscriber(io::stderr, *level.as_ref().unwrap_or(&LevelFilter::INFO), colour, is_json);
    if tracing::subscriber::set_global_default(subscriber).is_err() {
        return;
    }
    set_format(None);
    if let (Err(_), Some(text)) = (level, setting) {
        tracing::warn!("STITCH_LOG: {text:?} is not a level (use off, error, warn, info, debug or trace)");
    }
    if let Some(text) = variable(FORMAT_VARIABLE).filter(|text| !["text", "json"].contains(&text.as_str())) {
        tracing::warn!("{FORMAT_VARIABLE}: {text:?} is not a format (use text or json)");
    }
}

/// Writes from now on in the format that `config` names, or else in the one that `STITCH_LOG_FORMAT` does.
pub fn configure(config: &Config) {
    set_format(config.monitoring.log_format);
}

fn set_format(format: Option<LogFormat>) {
    let by_default = || variable(FORMAT_VARIABLE).is_some_and(|text| text == "json");
    IS_JSON.store(format.map_or_else(by_default, |format| format == LogFormat::Json), Relaxed);
}

/// Whether the log is JSON, so that nothing else may be written to standard error.
pub fn is_json() -> bool {
    IS_JSON.load(Relaxed)
}

/// A line of the JSON log, without its newline.
pub(crate) fn json_line(level: Level, fields: impl IntoIterator<Item = (String, Value)>) -> String {
    let head = [("time", timestamp(SystemTime::now())), ("level", level.as_str().to_lowercase())];
    let head = head.map(|(name, text)| (name.to_owned(), Value::from(text)));
    printable_json(&Value::Object(head.into_iter().chain(fields).collect()).to_string()).into()
}

fn subscriber(
    out: impl for<'a> MakeWriter<'a> + Send + Sync + 'static,
    level: LevelFilter,
    colour: bool,
    is_json: fn() -> bool,
) -> impl Subscriber + Send + Sync {
    let field = debug_fn(|out, field, value| match field.name() {
        "message" => out.write_str(&printable(&format!("{value:?}"))),
        name => write!(out, "{name}={}", printable(&format!("{value:?}"))),
    });
    tracing_subscriber::fmt()
        .with_writer(out)
        .with_max_level(level)
        .with_ansi(colour)
        // Its complaint about a closed standard error would go to standard error, and panic.
        .log_internal_errors(false)
        .fmt_fields(field.delimited(" "))
        .event_format(Line { is_json })
        .finish()
}

struct Line {
    is_json: fn() -> bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N> for Line {
    fn format_event(&self, context: &FmtContext<'_, S, N>, mut out: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        if !(self.is_json)() {
            return tracing_subscriber::fmt::format().with_target(false).format_event(context, out, event);
        }
        let mut fields = Fields::default();
        event.record(&mut fields);
        writeln!(out, "{}", json_line(*event.metadata().level(), fields.0))
    }
}

#[derive(Default)]
struct Fields(Map<String, Value>);

impl Visit for Fields {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.insert(field.name().into(), value.into());
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.insert(field.name().into(), value.into());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    const HOSTILE: &str = "a\"\n INFO forged\x1b[2J\u{9b}\u{202e}";

    fn logged(is_json: fn() -> bool) -> String {
        let file = tempfile::NamedTempFile::new().unwrap();
        let subscriber = subscriber(Arc::new(file.reopen().unwrap()), LevelFilter::INFO, false, is_json);
        tracing::subscriber::with_default(subscriber, || {
            tracing::warn!(packets = 3u64, shown = %HOSTILE, quoted = HOSTILE, "peer {HOSTILE}");
        });
        std::fs::read_to_string(file).unwrap()
    }

    #[test]
    fn a_name_cannot_forge_a_line_of_text() {
        let shown = r#"a"\n INFO forged\u{1b}[2J\u{9b}\u{202e}"#;
        let expected = format!("WARN peer {shown} packets=3 shown={shown} quoted={HOSTILE:?}\n");
        assert_eq!(logged(|| false).split_once("Z  ").unwrap().1, expected);
    }

    #[test]
    fn a_line_of_json_has_each_field_as_it_was() {
        let line = logged(|| true);
        assert!(line.trim_end().chars().all(|c| c == ' ' || c.is_ascii_graphic()), "{line}");
        let entry: Value = serde_json::from_str(&line).unwrap();
        let expected = serde_json::json!({
            "time": entry["time"].as_str().unwrap(), "level": "warn", "message": format!("peer {HOSTILE}"),
            "packets": 3, "shown": HOSTILE, "quoted": HOSTILE,
        });
        assert_eq!(entry, expected);
    }
}

//! Keeps names from the config and from peers as text, wherever they are written.

use std::borrow::Cow;
use std::time::SystemTime;

use time::OffsetDateTime;

/// The control characters, line separators, and the marks that reorder text.
fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn replace(text: &str, is_wanted: impl Fn(char) -> bool, with: fn(char) -> String) -> Cow<'_, str> {
    if !text.contains(&is_wanted) {
        return text.into();
    }
    text.chars().map(|c| if is_wanted(c) { with(c) } else { c.into() }).collect()
}

/// `text` with an escape for each character that could start a line or drive a terminal.
pub fn printable(text: &str) -> Cow<'_, str> {
    replace(text, is_unsafe, |c| c.escape_default().to_string())
}

/// The same for a whole JSON document, whose value stays what it was. JSON itself escapes only what is below a space.
pub fn printable_json(json: &str) -> Cow<'_, str> {
    replace(json, |c| c > ' ' && is_unsafe(c), |c| format!("\\u{:04x}", u32::from(c)))
}

/// A cell of CSV (RFC 4180) that no spreadsheet takes for a formula, whichever separator it expects.
pub fn csv_cell(text: &str) -> String {
    let text = printable(text);
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    if guard.is_empty() && text.chars().all(|c| c.is_alphanumeric() || matches!(c, '.' | ':' | '-' | '_' | '/')) {
        return text.into();
    }
    format!("\"{guard}{}\"", text.replace('"', "\"\""))
}

/// RFC 3339 in UTC, to the millisecond.
pub fn timestamp(time: SystemTime) -> String {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let time = OffsetDateTime::from_unix_timestamp(since.as_secs() as i64).unwrap_or(OffsetDateTime::UNIX_EPOCH);
    let ((year, month, day), (hour, minute, second)) = (time.to_calendar_date(), time.to_hms());
    format!("{year:04}-{:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{:03}Z", u8::from(month), since.subsec_millis())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn json_keeps_its_value_and_cannot_drive_a_terminal() {
        let value = serde_json::json!({ "name": "a\n\x1b\u{7f}\u{9b}2J\u{202e}é" });
        let json = serde_json::to_string_pretty(&value).unwrap();
        assert_eq!(printable_json(&json), "{\n  \"name\": \"a\\n\\u001b\\u007f\\u009b2J\\u202eé\"\n}");
        assert_eq!(serde_json::from_str::<serde_json::Value>(&printable_json(&json)).unwrap(), value);
    }

    #[test]
    fn a_cell_is_one_cell_and_no_formula() {
        let cells = ["acme", "fd00::1", "a,b", "a;=1", "say \"x\"", "=1+1", "-2", " @x", "+x", "\t=x", "a\nb"];
        let expected = r#"acme fd00::1 "a,b" "a;=1" "say ""x""" "'=1+1" "'-2" "' @x" "'+x" "\t=x" "a\nb""#;
        assert_eq!(cells.map(csv_cell).join(" "), expected);
    }

    #[test]
    fn a_time_is_written_as_in_rfc_5424() {
        let time = SystemTime::UNIX_EPOCH + Duration::from_millis(1_065_910_455_003);
        assert_eq!(timestamp(time), "2003-10-11T22:14:15.003Z");
    }
}

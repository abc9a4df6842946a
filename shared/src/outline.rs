//! Turns the JSON of a decoded header or message into indented lines, so that each is described once.
//!
//! An object is a line that starts with its `type`. Arrays of objects go on lines of their own below it. What is null,
//! false or empty is left out.

use std::fmt::Write;

use serde_json::Value;

use crate::text::printable;

/// Appends the lines for `node`, the first after so many spaces.
pub fn write(node: &Value, indent: usize, out: &mut String) {
    let Value::Object(fields) = node else { return line(indent, &inline(node), out) };
    let is_nested = |value: &Value| value.get(0).is_some_and(|first| first.get("type").is_some());
    let ends = fields.get("source").zip(fields.get("destination"));
    let parts = fields.iter().filter_map(|(key, value)| match (key.as_str(), value, ends) {
        ("source", _, Some((source, destination))) => Some(format!("{} > {}", inline(source), inline(destination))),
        ("type", ..) | ("destination", _, Some(_)) => None,
        _ if is_nested(value) => None,
        _ => part(key, value),
    });
    let kind = fields.get("type").map(inline).unwrap_or_default();
    line(indent, format!("{kind}  {}", parts.collect::<Vec<_>>().join(", ")).trim(), out);
    let children = fields.values().filter(|value| is_nested(value)).filter_map(Value::as_array).flatten();
    children.for_each(|child| write(child, indent + 2, out));
}

fn line(indent: usize, text: &str, out: &mut String) {
    let _ = writeln!(out, "{:indent$}{}", "", printable(text));
}

fn part(key: &str, value: &Value) -> Option<String> {
    let (key, text) = (key.replace('_', " "), inline(value));
    match value {
        Value::Bool(is_set) => is_set.then_some(key),
        _ => (!text.is_empty()).then(|| format!("{key} {text}")),
    }
}

fn inline(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Bool(_) | Value::Number(_) => value.to_string(),
        Value::Array(values) => values.iter().map(inline).collect::<Vec<_>>().join(" "),
        Value::Object(fields) => {
            format!("({})", fields.iter().filter_map(|(key, value)| part(key, value)).collect::<Vec<_>>().join(", "))
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn a_line_for_each_object() {
        let child = json!({ "type": "child", "name": "a\x1b[2J", "path": [{ "set": [1, 2] }] });
        let node = json!({
            "type": "udp", "source": 1, "destination": 2, "is_set": true, "unset": false, "none": null, "empty": [],
            "children": [child], "last_one": [3, 4],
        });
        let mut out = String::new();
        super::write(&node, 1, &mut out);
        assert_eq!(out, " udp  1 > 2, is set, last one 3 4\n   child  name a\\u{1b}[2J, path (set 1 2)\n");
    }
}

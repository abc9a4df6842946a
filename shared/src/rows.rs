//! Turns the JSON of a view into a table or CSV, so that a view is described once.

use serde_json::Value;

use crate::table::Table;
use crate::text::csv_cell;

/// An array of objects as a row for each, or one object as a row for each field. `None` for an empty array.
pub fn table(view: &Value) -> Option<Table> {
    let Value::Array(rows) = view else {
        let mut table = Table::new(["Item", "Value"]);
        view.as_object().into_iter().flatten().for_each(|(key, value)| _ = table.row([heading(key), cell(value)]));
        return Some(table);
    };
    let mut table = Table::new(rows.first()?.as_object()?.keys().map(|key| heading(key)));
    rows.iter().filter_map(Value::as_object).for_each(|row| _ = table.row(row.values().map(cell)));
    Some(table)
}

/// A line for each object of an array, or for one object. An empty array has no fields to name, and gives nothing.
pub fn csv(view: &Value) -> String {
    let rows = view.as_array().map_or(std::slice::from_ref(view), Vec::as_slice).iter().filter_map(Value::as_object);
    let field = |value: &Value| match value {
        Value::Null => String::new(),
        Value::Bool(_) | Value::Number(_) => value.to_string(),
        Value::String(text) => csv_cell(text),
        Value::Array(_) | Value::Object(_) => csv_cell(&value.to_string()),
    };
    let names = rows.clone().take(1).map(|row| Vec::from_iter(row.keys().map(|key| csv_cell(key))));
    names.chain(rows.map(|row| row.values().map(field).collect())).map(|cells| cells.join(",") + "\n").collect()
}

/// `cache_hits` as `Cache hits`, and `vni` as `VNI`.
fn heading(key: &str) -> String {
    let words = key.split('_').enumerate().map(|(index, word)| match word {
        "id" | "vni" | "vlan" | "mac" | "mtu" | "cpu" | "sha" | "spi" | "esn" | "vpn" | "nat" | "sa" => {
            word.to_uppercase()
        }
        "cpus" => "CPUs".into(),
        _ if index == 0 => word.chars().take(1).flat_map(char::to_uppercase).chain(word.chars().skip(1)).collect(),
        _ => word.into(),
    });
    words.collect::<Vec<_>>().join(" ")
}

fn cell(value: &Value) -> String {
    let join = |values: Vec<&Value>, gap| values.into_iter().map(cell).collect::<Vec<_>>().join(gap);
    match value {
        Value::Null => "-".into(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => text.clone(),
        Value::Array(values) if values.is_empty() => "-".into(),
        Value::Array(values) => join(values.iter().collect(), ", "),
        // A locator or a next hop, without the parts that it does not have.
        Value::Object(fields) => join(fields.values().filter(|&field| !field.is_null() && *field != 0).collect(), " "),
    }
}

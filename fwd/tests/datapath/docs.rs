//! `docs/wire.md` and `docs/standards.md` keep up with the code.

use std::collections::BTreeMap;
use std::fs;

use stitch_fwd::drop::DropReason;

#[test]
fn the_table_of_drop_reasons_is_the_codes() {
    let (_, section) = include_str!("../../../docs/wire.md").split_once("\n## Drop reasons\n").unwrap();
    let lines = section.lines().take_while(|line| !line.starts_with('#'));
    let rows: Vec<_> = lines.filter(|line| line.starts_with("| `")).collect();
    let row = |reason: &DropReason| format!("| `{reason}` | {} |", reason.cause());
    assert_eq!(rows, DropReason::ALL.iter().map(row).collect::<Vec<_>>());
}

fn read(relative_to_docs: &str) -> String {
    let path = format!("{}/../docs/{relative_to_docs}", env!("CARGO_MANIFEST_DIR"));
    fs::read_to_string(&path).unwrap_or_else(|error| panic!("{path}: {error}"))
}

/// Whether `source` has a test of this name that is not ignored.
fn has_test(source: &str, name: &str) -> bool {
    let lines: Vec<_> = source.lines().map(str::trim).filter(|&line| line != "#[rustfmt::skip]").collect();
    lines.windows(2).any(|pair| {
        let is_test = pair[0] == "#[test]" || pair[0].starts_with("#[tokio::test");
        is_test && pair[1].trim_start_matches("async ").starts_with(&format!("fn {name}("))
    })
}

/// Whether a name is too wordy to be anything but a test's.
fn is_sentence(name: &str) -> bool {
    name.split('_').count() > 3 && !name.starts_with("stitch_")
}

/// A row names a file by a link, as in `[steering]`. The tests of a Rust file follow it in backticks, with commas between.
#[test]
fn every_test_and_scenario_on_the_page_of_standards_exists() {
    let page = read("standards.md");
    let definitions = page.lines().filter_map(|line| line.strip_prefix('[')?.split_once("]: "));
    let mut files: BTreeMap<_, _> = definitions.map(|(label, path)| (label, (read(path), path, false))).collect();
    let mut wrong = Vec::new();
    for row in page.lines().filter(|line| line.starts_with('|')) {
        let mut found = 0;
        let links = row.split('[').filter_map(|part| part.split_once(']')).filter(|(_, rest)| !rest.starts_with('('));
        for (label, mut rest) in links {
            let (source, path, is_used) = files.get_mut(label).unwrap_or_else(|| panic!("[{label}] is not defined"));
            let mut names = Vec::new();
            while let Some((name, after)) = rest.strip_prefix(" `").and_then(|rest| rest.split_once('`')) {
                names.push(name);
                rest = after.strip_prefix(',').unwrap_or_default();
            }
            let is_scenario = path.starts_with("../scripts/vm.d/") && source.contains("\nscenario() {");
            if names.is_empty() && !is_scenario {
                wrong.push(format!("{path} is no scenario, and no test follows its link"));
            }
            wrong.extend(names.iter().filter(|name| !has_test(source, name)).map(|it| format!("{path} has no {it}")));
            found += names.iter().filter(|name| is_sentence(name)).count();
            *is_used = true;
        }
        if found != row.split('`').skip(1).step_by(2).filter(|code| is_sentence(code)).count() {
            wrong.push(format!("a test has no file in {row}"));
        }
    }
    wrong.extend(files.values().filter(|(.., is_used)| !is_used).map(|(_, path, _)| format!("no row has {path}")));
    assert!(!files.is_empty() && wrong.is_empty(), "{wrong:#?}");
}

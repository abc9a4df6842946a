//! `docs/wire.md` keeps up with the code.

use stitch_fwd::drop::DropReason;

#[test]
fn the_table_of_drop_reasons_is_the_codes() {
    let (_, section) = include_str!("../../../docs/wire.md").split_once("\n## Drop reasons\n").unwrap();
    let lines = section.lines().take_while(|line| !line.starts_with('#'));
    let rows: Vec<_> = lines.filter(|line| line.starts_with("| `")).collect();
    let row = |reason: &DropReason| format!("| `{reason}` | {} |", reason.cause());
    assert_eq!(rows, DropReason::ALL.iter().map(row).collect::<Vec<_>>());
}

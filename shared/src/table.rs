//! Tables for the terminal. Cells may hold text from peers, so none can move the cursor or start a line.

use std::fmt;
use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use crate::text::printable;

/// Aligned columns under a row of headings. A column of numbers is set to the right.
#[derive(Clone, Debug)]
pub struct Table {
    /// The headings first. Every row is as long as they are.
    rows: Vec<Vec<String>>,
}

impl Table {
    /// A table with no rows yet.
    pub fn new(headings: impl IntoIterator<Item: ToString>) -> Self {
        Self { rows: vec![escape_all(headings)] }
    }

    /// Adds a row, with a cell for each heading.
    pub fn row(&mut self, cells: impl IntoIterator<Item: ToString>) -> &mut Self {
        let mut cells = escape_all(cells);
        debug_assert_eq!(cells.len(), self.rows[0].len(), "a row needs a cell for each heading");
        cells.resize(self.rows[0].len(), String::new());
        self.rows.push(cells);
        self
    }

    /// Writes the table to standard output.
    pub fn print(&self) -> io::Result<()> {
        let mut out = io::BufWriter::new(io::stdout().lock());
        write!(out, "{self}")?;
        out.flush()
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let layout: Vec<(usize, bool)> = (0..self.rows[0].len())
            .map(|index| {
                let column = self.rows.iter().map(|row| row[index].as_str());
                let width = column.clone().map(str::width).max().unwrap_or(0);
                let mut filled = column.skip(1).filter(|cell| !matches!(*cell, "" | "-")).peekable();
                (width, filled.peek().is_some() && filled.all(is_number))
            })
            .collect();

        let mut line = String::new();
        for row in &self.rows {
            line.clear();
            for (cell, &(width, numeric)) in row.iter().zip(&layout) {
                let padding = " ".repeat(width - cell.width());
                line.extend(if numeric { [&padding, cell, "  "] } else { [cell, &padding, "  "] });
            }
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

fn is_number(cell: &str) -> bool {
    let digits = cell.trim_start_matches('-').trim_end_matches('%');
    digits.starts_with(|c: char| c.is_ascii_digit()) && digits.replace(',', "").parse::<f64>().is_ok()
}

fn escape_all(cells: impl IntoIterator<Item: ToString>) -> Vec<String> {
    cells.into_iter().map(|cell| printable(&cell.to_string()).into_owned()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_go_right_and_addresses_left() {
        let mut table = Table::new(["Edge", "Packets", "Tenant"]);
        table.row(["10.0.0.1", "7", "acme"]).row(["10.0.0.102", "1,200", ""]).row(["東京", "-", "globex"]);
        let expected = "\
Edge        Packets  Tenant
10.0.0.1          7  acme
10.0.0.102    1,200
東京              -  globex
";
        assert_eq!(table.to_string(), expected);
    }

    #[test]
    fn a_cell_cannot_drive_the_terminal() {
        let mut table = Table::new(["Reason"]);
        table.row(["a\nb\x1b[2J\u{202e}é"]);
        assert_eq!(table.to_string(), "Reason\na\\nb\\u{1b}[2J\\u{202e}é\n");
    }

    #[test]
    fn an_empty_table_has_its_headings() {
        assert_eq!(Table::new(["Peer", "State"]).to_string(), "Peer  State\n");
    }
}

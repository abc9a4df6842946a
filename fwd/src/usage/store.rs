//! The totals in `state-dir`. The file is replaced whole, so a crash leaves either the last one or the one before.
//!
//! It is lines of JSON: a [`Header`], and then a [`Row`] on each.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, BufReader, BufWriter, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use stitch_shared::config::Node;
use tracing::error;

use super::totals::{Row, Totals};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Header {
    #[serde(rename = "stitch-usage")]
    version: u32,
    /// So that a file which was cut short between two lines is not taken for whole.
    #[serde(default)]
    rows: usize,
}

/// It has the node's ID in its name, since nodes that have no `[[sa]]` can share a directory.
pub fn path(node: &Node) -> PathBuf {
    node.state_dir.join(format!("usage-{}", node.id))
}

/// The rows that were saved, if any were. A file that makes no sense is set aside, since it may yet be of use, and
/// forwarding matters more. After an error the file must not be written.
pub fn load(path: &Path) -> io::Result<Vec<Row>> {
    match File::open(path).and_then(read) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        Err(cause) if matches!(cause.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) => {
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            let aside = path.with_added_extension(format!("{}.unread", now.as_millis()));
            fs::rename(path, &aside)?;
            error!("usage: counting from zero, as {} cannot be used: {cause}", aside.display());
            Ok(Vec::new())
        }
        outcome => outcome,
    }
}

fn read(file: File) -> io::Result<Vec<Row>> {
    let mut json = serde_json::Deserializer::from_reader(BufReader::new(file));
    let (header, invalid) = (Header::deserialize(&mut json)?, |why| io::Error::new(ErrorKind::InvalidData, why));
    if header.version != VERSION {
        return Err(invalid(format!("a later release wrote it, in format {}", header.version)));
    }
    let rows: Vec<Row> = json.into_iter().collect::<Result<_, _>>()?;
    if rows.len() == header.rows { Ok(rows) } else { Err(invalid(format!("it should have {} rows", header.rows))) }
}

/// Returns once the totals are on the disk.
pub fn save(path: &Path, totals: &Totals) -> io::Result<()> {
    let (directory, new) = (path.parent().unwrap_or(path), path.with_added_extension("new"));
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    let mut out = BufWriter::new(OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&new)?);
    line(&mut out, &Header { version: VERSION, rows: totals.len() })?;
    totals.rows().try_for_each(|row| line(&mut out, &row))?;
    out.into_inner()?.sync_all()?;
    fs::rename(&new, path)?;
    File::open(directory)?.sync_all()
}

fn line(mut out: impl Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut out, value)?;
    writeln!(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT_1: &str = r#"{"stitch-usage":1,"rows":2}
{"holder":null,"edge":null,"since":6,"sent":[0,0],"received":[0,0],"transit":[1,2],"encrypted":[0,0],"decrypted":[0,0]}
{"holder":["acme",7],"edge":"fd00::1","since":5,"sent":[1,18446744073709551615],"received":[3,4],"transit":[0,0],"encrypted":[5,6],"decrypted":[7,8]}
"#;

    #[test]
    fn format_1_is_read_and_written() {
        let (directory, mut totals) = (tempfile::tempdir().unwrap(), Totals::default());
        let (old, new) = (directory.path().join("usage"), directory.path().join("made/usage"));
        fs::write(&old, FORMAT_1).unwrap();
        load(&old).unwrap().into_iter().rev().for_each(|row| totals.restore(row));
        save(&new, &totals).unwrap();
        assert_eq!(fs::read_to_string(new).unwrap(), FORMAT_1);
    }

    #[test]
    fn a_file_that_is_cut_short_or_from_a_later_release_is_set_aside() {
        let cuts = (0..FORMAT_1.len() - 1).map(|len| FORMAT_1[..len].to_owned());
        for content in cuts.chain([FORMAT_1.replacen('1', "2", 1)]) {
            let directory = tempfile::tempdir().unwrap();
            let path = directory.path().join("usage");
            fs::write(&path, &content).unwrap();
            assert_eq!((load(&path).unwrap(), path.exists()), (vec![], false), "{content}");
            let aside = directory.path().read_dir().unwrap().next().unwrap().unwrap();
            assert_eq!(fs::read_to_string(aside.path()).unwrap(), content);
        }
    }
}

//! Encodings, key files, and paths that are not files.

use std::fs;
use std::path::Path;

use rustix::fs::{CWD, Mode, mkfifoat};
use stitch_shared::cli::Target;
use stitch_shared::config::{Config, MAX_SIZE};

use crate::{FULL, NODE, edited, parse};

/// `text` as various editors save it.
fn encodings(text: &str) -> Vec<Vec<u8>> {
    let crlf = text.replace('\n', "\r\n");
    let texts = [text.to_owned(), format!("\u{feff}{crlf}"), crlf, text.replace('\n', "\r")];
    let utf16 = |text: &str, octets: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(octets).collect();
    let forms = |text: String| [utf16(&text, u16::to_le_bytes), utf16(&text, u16::to_be_bytes), text.into_bytes()];
    texts.into_iter().flat_map(forms).collect()
}

#[test]
fn every_encoding_gives_the_same_config_and_the_same_line() {
    for text in [FULL.replace("acme", "açmé 東京"), edited("vni = 8", "vni = -8")] {
        for bytes in encodings(&text) {
            assert_eq!(parse(bytes), parse(&text));
        }
    }
}

#[test]
fn a_legacy_code_page_matters_only_in_a_value() {
    assert_eq!(parse([b"# Z\xfcrich\n", FULL.as_bytes()].concat()), parse(FULL));
    let error = parse([NODE.as_bytes(), b"[[tenant]]\nname = 'Z\xfcrich'"].concat()).unwrap_err();
    assert!(error.contains(":5: ") && error.ends_with("name is not valid Unicode (save the file as UTF-8)"), "{error}");
    assert!(parse(b"\xff\xfe\0\0[\0\0\0").unwrap_err().contains("UTF-32"));
    assert!(parse(b"\x7fELF\x02\x01\x01\0").unwrap_err().contains("is not text"));
}

#[test]
fn key_files_lie_beside_the_config() {
    let directory = tempfile::tempdir().unwrap();
    let (config, key) = (directory.path().join("gw.toml"), directory.path().join("edge.key"));
    fs::write(&config, edited("accept-key = \"c0ffee22c0ffee22c0ffee22c0ffee22\"", "accept-key-file = 'edge.key'"))
        .unwrap();
    for bytes in encodings("C0FFEE22c0ffee22\nc0ffee22c0ffee22\n") {
        fs::write(&key, bytes).unwrap();
        assert_eq!(Config::load(&config).unwrap().edges, parse(FULL).unwrap().edges);
    }

    let error = || Config::load(&config).unwrap_err().to_string();
    fs::write(&key, "hunter2 is not a key").unwrap();
    assert!(
        error().contains(":76: edge fd00::2: auth: accept-key-file \"") && !error().contains("hunter2"),
        "{}",
        error()
    );
    fs::write(&key, [b'0'; 5000]).unwrap();
    assert!(error().contains("edge.key\" is larger than the limit of 4 KiB"));
    fs::remove_file(&key).unwrap();
    assert!(error().contains("edge.key\" does not exist"));
    mkfifoat(CWD, &key, Mode::RUSR).unwrap();
    assert!(error().contains("is a pipe, socket or device"));
}

#[test]
fn only_a_regular_file_of_a_bounded_size_is_read() {
    let directory = tempfile::tempdir().unwrap();
    let [missing, fifo, huge] = ["missing", "fifo", "huge"].map(|name| directory.path().join(name));
    mkfifoat(CWD, &fifo, Mode::RUSR).unwrap();
    fs::File::create(&huge).unwrap().set_len(MAX_SIZE as u64 + 1).unwrap();
    for (path, cause) in [
        (&*missing, "does not exist"),
        (&fifo, "is a pipe, socket or device"),
        (Path::new("/dev/zero"), "is a pipe, socket or device"),
        (directory.path(), "is a directory"),
        (&huge, "is larger than the limit of 64 MiB"),
    ] {
        let error = Config::load(path).unwrap_err().to_string();
        assert!(error.starts_with(&format!("{}: the config file {cause} (", path.display())), "{error}");
    }
}

#[test]
fn the_run_directory_is_found_in_a_broken_file_but_never_guessed() {
    let directory = tempfile::tempdir().unwrap();
    let run_dir = |text: &str| {
        let config = directory.path().join("gw.toml");
        fs::write(&config, text).unwrap();
        Target { config: Some(config), run_dir: None }.run_dir().ok()
    };
    let beside = Some(directory.path().join("run"));
    assert_eq!(run_dir(FULL), beside);
    assert_eq!(run_dir(&edited("role = \"gateway\"", "role = = \"")), beside);
    assert_eq!(run_dir("node = { role = 'gateway', id = '::1', run-dir = 'run' }"), beside);
    assert_eq!(run_dir(&edited("run-dir", "oops\n# run-dir")), Some("/run/stitch".into()));
    for text in [edited("\"run\"", "run"), edited("run-dir", "run_dir"), String::new()] {
        assert_eq!(run_dir(&text), None);
    }
}

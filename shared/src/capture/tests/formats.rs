//! Whole files, in each form that is read or written.

use std::path::Path;
use std::time::Duration;

use super::{Contents, ETHERNET, File, drain, frame, read};
use crate::capture::{DropWriter, Reader, Writer};

#[test]
fn pcap_in_either_order_and_resolution() {
    for (big_endian, nanoseconds) in [(false, false), (false, true), (true, false), (true, true)] {
        let file =
            File::pcap(big_endian, nanoseconds, ETHERNET).record(7, 5, b"over the snap", 0).record(6, 0, b"cut", 9);
        let first = frame(7, if nanoseconds { 5 } else { 5000 }, b"over the snap");
        let frames = vec![first, (Duration::from_secs(6), b"cut".to_vec(), true)];
        assert_eq!(read(&file.octets), Ok(Contents { frames, nanoseconds, warnings: vec![] }));
    }
}

#[test]
fn pcapng_clocks() {
    for big_endian in [false, true] {
        for (resolution, ticks, offset, expected, nanoseconds) in [
            (3, 1_500, 0, Duration::new(1, 500_000_000), false),
            (6, 1_700_000_000_000_001, 0, Duration::new(1_700_000_000, 1000), false),
            (9, 1_700_000_000_000_000_001, -100, Duration::new(1_699_999_900, 1), true),
            (12, 2_000_000_003_999, 100, Duration::new(102, 3), true),
            (0x80 | 10, 1025, 0, Duration::new(1, 976_562), true),
            (0x80 | 32, 7 << 31, 0, Duration::new(3, 500_000_000), true),
        ] {
            let file = File::default().section(big_endian);
            let offset = file.number::<8>(i64::cast_unsigned(offset));
            let options: [(u64, &[u8]); 4] = [(2, b"Z\xfcrich"), (9, &[resolution]), (14, &offset), (0, b"")];
            let contents = read(&file.interface(ETHERNET, 0, &options).enhanced(0, ticks, b"x").octets).unwrap();
            assert_eq!((contents.frames[0].0, contents.nanoseconds), (expected, nanoseconds));
        }
    }
}

#[test]
fn pcapng_sections_interfaces_and_kinds_of_block() {
    let file = File::default()
        .section(false)
        .interface(ETHERNET, 5, &[])
        .interface(127, 0, &[])
        .block(0xbad, &[b"a custom block"])
        .interface(ETHERNET, 0, &[(9, &[0])])
        .enhanced(2, 9, b"seconds")
        .enhanced(0, 9, b"micro")
        .simple(3, b"abc")
        .simple(100, b"abcde")
        .section(true)
        .interface(ETHERNET, 0, &[(9, &[3])])
        .enhanced(0, 9, b"milli")
        .block(2, &[&[0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 10, 0, 0, 0, 3, 0, 0, 0, 3], b"old"]);
    let frames = vec![
        frame(9, 0, b"seconds"),
        frame(0, 9000, b"micro"),
        frame(0, 9000, b"abc"),
        (Duration::from_micros(9), b"abcde".to_vec(), true),
        frame(0, 9_000_000, b"milli"),
        frame(0, 10_000_000, b"old"),
    ];
    assert_eq!(read(&file.octets), Ok(Contents { frames, ..Contents::default() }));
}

#[test]
fn other_link_types_become_ethernet() {
    for (link_type, packet, ethernet) in [
        (113, "0000 0001 0006 0200000000fe0000 0800 45", "000000000000 0200000000fe 0800 45"),
        (113, "0001 0001 0006 0200000000fe0000 0806 00", "ffffffffffff 0200000000fe 0806 00"),
        (113, "0000 fffe 0000 1111111111111111 86dd 60", "000000000000 000000000000 86dd 60"),
        (276, "86dd 0000 00000002 0001 00 06 0200000000fe0000 60", "000000000000 0200000000fe 86dd 60"),
        (276, "86dd 0000", ""),
        (9, "ff03 0021 45", "000000000000 000000000000 0800 45"),
        (50, "c021 01", "000000000000 000000000000 880b c021 01"),
        (101, "4500", "000000000000 000000000000 0800 4500"),
        (229, "6000", "000000000000 000000000000 86dd 6000"),
    ] {
        let [packet, ethernet] = [packet, ethernet].map(|text| hex::decode(text.replace(' ', "")).unwrap());
        let contents = read(&File::pcap(false, false, link_type).record(1, 0, &packet, 0).octets).unwrap();
        assert_eq!(contents.frames, [frame(1, 0, &ethernet)]);
    }
}

#[test]
fn what_cannot_be_read_is_named() {
    let wifi = File::default().section(false).interface(127, 0, &[]).enhanced(0, 0, b"x");
    for (octets, expected) in [
        (&b""[..], "in: the capture is empty"),
        (b"\x1f\x8b\x08\x00", "in: the capture is compressed with gzip (unpack it, or pipe `gzip -dc`"),
        (b"[node]\n", "in: not a pcap or pcapng file"),
        (b"\xd4\xc3\xb2\xa1\x02\x00", "in: the capture's header is cut short"),
        (b"\n\r\r\n and then some text", "in: the capture's header is damaged"),
        (&File::pcap(true, false, 105).octets, "in: link type 105 is not supported"),
        (&wifi.octets, "in: link type 127 is not supported"),
    ] {
        let error = read(octets).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
    let directory = tempfile::tempdir().unwrap();
    for path in [directory.path(), &directory.path().join("missing")] {
        assert!(Reader::open(path).err().unwrap().to_string().contains("cannot read the capture"));
    }
}

#[test]
fn what_is_written_reads_back() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("out");
    let time = Duration::new(1_700_000_000, 123_456_789);
    let read_back = || drain(Reader::open(&path).unwrap()).unwrap().frames;

    let mut writer = Writer::create(&path).unwrap();
    writer.write(time, b"frame").unwrap();
    writer.finish().unwrap();
    assert_eq!(read_back(), [frame(1_700_000_000, 123_456_000, b"frame")]);
    assert!(std::fs::read(&path).unwrap().starts_with(b"\xd4\xc3\xb2\xa1"));

    let mut writer = Writer::create_nanoseconds(&path).unwrap();
    writer.write(time, &vec![7; 300_000]).unwrap();
    writer.finish().unwrap();
    assert_eq!(read_back(), [(time, vec![7; 262_144], true)]);

    let mut writer = DropWriter::create(&path).unwrap();
    writer.write(time, b"frame", "auth_failed").unwrap();
    writer.finish().unwrap();
    assert_eq!(read_back(), [(time, b"frame".to_vec(), false)]);
    let comment = b"\x01\x00\x0b\x00auth_failed";
    assert!(std::fs::read(&path).unwrap().windows(comment.len()).any(|window| window == comment));
}

#[test]
fn a_full_disk_is_reported() {
    let full = Path::new("/dev/full");
    let errors = [
        Writer::create(full).unwrap().finish(),
        Writer::create(full).unwrap().write(Duration::ZERO, &vec![0; 300_000]),
        DropWriter::create(full).unwrap().finish(),
    ];
    for error in errors.map(|result| result.unwrap_err().to_string()) {
        assert!(error.starts_with("/dev/full: cannot write the capture: No space left"), "{error}");
    }
}

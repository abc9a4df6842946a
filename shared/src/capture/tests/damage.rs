//! Files that are cut short or damaged.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::{ETHERNET, File, frame, read};

/// A file of either format and order, with up to five packets.
fn any_file() -> impl Strategy<Value = File> {
    let link_type = proptest::sample::select(&[ETHERNET, 101, 113, 276]);
    (any::<[bool; 2]>(), link_type, vec(vec(any::<u8>(), 0..30), 0..6)).prop_map(|([ng, big], link_type, packets)| {
        let start = if ng {
            File::default().section(big).interface(link_type, 0, &[(9, &[9]), (14, &[0; 8])])
        } else {
            File::pcap(big, false, link_type)
        };
        packets.iter().fold(start, |file, data| match (ng, data.len() % 3) {
            (false, _) => file.record(1, 2, data, 0),
            (true, 0) => file.simple(data.len() as u64, data),
            (true, 1) => file.enhanced(0, 1, data),
            (true, _) => file.section(!big).interface(link_type, 0, &[]).enhanced(0, 2, data),
        })
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_cut_at_any_offset_keeps_the_packets_before_it(file in any_file()) {
        let whole = read(&file.octets).unwrap();
        for cut in 0..=file.octets.len() {
            let kept: Vec<_> = file.ends.iter().filter(|&&(end, _)| end <= cut).collect();
            let Some(&&(end, _)) = kept.last() else {
                prop_assert!(read(&file.octets[..cut]).is_err());
                continue;
            };
            let packets = kept.iter().filter(|(_, is_packet)| *is_packet).count();
            let contents = read(&file.octets[..cut]).unwrap();
            prop_assert_eq!(&contents.frames, &whole.frames[..packets]);
            prop_assert_eq!(contents.warnings.len(), usize::from(end < cut));
            let expected = format!("in: the capture is cut short at offset {end}, after {packets} packet");
            prop_assert!(contents.warnings.iter().all(|warning| warning.starts_with(&expected)));
        }
    }

    #[test]
    fn damage_spares_what_precedes_it(file in any_file(), rounds in vec(vec(any::<(Index, u8)>(), 1..4), 20)) {
        let whole = read(&file.octets).unwrap();
        for changes in rounds {
            let mut octets = file.octets.clone();
            for (index, octet) in &changes {
                *index.get_mut(&mut octets) = *octet;
            }
            let first = changes.iter().map(|(index, _)| index.index(octets.len())).min().unwrap();
            let spared = file.ends.iter().filter(|&&(end, is_packet)| is_packet && end <= first).count();
            match read(&octets) {
                Ok(contents) => {
                    prop_assert!(contents.frames.starts_with(&whole.frames[..spared]));
                    prop_assert!(contents.frames.len() <= octets.len() / 16 && contents.warnings.len() <= 2);
                }
                Err(error) => prop_assert!(first < file.ends[0].0 || error.contains("link type"), "{error}"),
            }
        }
    }
}

#[test]
fn each_kind_of_damage_is_named() {
    let pcap = File::pcap(false, false, ETHERNET).record(1, 0, b"good", 0);
    let pcapng = File::default().section(false).interface(ETHERNET, 0, &[]).enhanced(0, 1_000_000, b"good");
    let then = |file: &File, words: &[u64]| file.clone().append(false, &[&file.words(words)]);
    for (file, how) in [
        (then(&pcap, &[1, 0, 0xffff_ffff, 60]), "a packet's length is out of range"),
        (then(&pcap, &[1, 2_000_000, 0, 0]), "a packet's time is out of range"),
        (then(&pcap, &[0; 100]), "zeros stand in place of a packet"),
        (then(&pcapng, &[6, 0, 0]), "a block's length is out of range"),
        (then(&pcapng, &[6, 0xffff_fffc, 0]), "a block's length is out of range"),
        (then(&pcapng, &[5, 12, 16]), "a block's two lengths differ"),
        (then(&pcapng, &[6, 12, 12]), "a block is too short for its fields"),
        (then(&pcapng, &[6, 32, 0, 0, 0, 1, 1, 32]), "a packet's length is out of range"),
        (pcapng.clone().enhanced(1, 0, b""), "a packet names an interface that is not described"),
        (pcapng.clone().interface(ETHERNET, 0, &[(9, &[100])]), "a clock's resolution is out of range"),
    ] {
        let (contents, offset) = (read(&file.octets).unwrap(), file.ends[file.ends.len() - 2].0);
        assert_eq!(contents.frames, [frame(1, 0, b"good")]);
        assert_eq!(
            contents.warnings,
            [format!("in: the capture is damaged at offset {offset}, after 1 packet: {how}")]
        );
    }
}

#[test]
fn impossible_dates_get_one_warning() {
    let file = File::default().section(false).interface(ETHERNET, 0, &[(9, &[0])]);
    let contents =
        read(&file.enhanced(0, 5, b"a").enhanced(0, 1 << 32, b"b").enhanced(0, u64::MAX, b"c").octets).unwrap();
    assert_eq!(contents.frames, [frame(5, 0, b"a"), frame(5, 0, b"b"), frame(5, 0, b"c")]);
    assert!(matches!(&contents.warnings[..], [only] if only.contains("packet 2 is dated outside 1970 to 2106")));
}

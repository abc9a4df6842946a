//! Another implementation reads what we write. It knows neither SAFI 74 nor attribute 23, so it judges the rest.

use std::net::Ipv4Addr;

use netgauze_bgp_pkt::BgpMessage;
use netgauze_bgp_pkt::path_attribute::{AsPath as TheirPath, PathAttributeValue as Value};
use netgauze_bgp_pkt::wire::deserializer::BgpParsingContext;
use netgauze_parse_utils::WritablePdu;
use netgauze_parse_utils::reader::SliceReader;
use netgauze_parse_utils::traits::ParseFromWithOneInput;
use proptest::prelude::*;
use stitch_bgp::wire::*;

use crate::properties::{attributes, seeded};

/// Has netgauze read our encoding, and checks that it writes the same octets back.
fn theirs(message: &Message, four_octet_as: bool) -> BgpMessage {
    let ours = message.to_vec(Dialect { four_octet_as, ..Dialect::default() }).expect("it encodes");
    let mut context = BgpParsingContext::default();
    context.set_asn4(four_octet_as);
    let parsed = BgpMessage::parse(&mut SliceReader::new(&ours), &mut context).expect("netgauze reads it");
    // Its writer gives MP_REACH_NLRI of an unknown family a length one too large, so the rest go one by one.
    let mut again = Vec::new();
    if let BgpMessage::Update(update) = &parsed {
        for attribute in
            update.path_attributes().iter().filter(|attribute| !matches!(attribute.value(), Value::MpReach(_)))
        {
            again.clear();
            attribute.write(&mut again).expect("netgauze writes it");
            assert!(ours.windows(again.len()).any(|window| window == again), "{attribute:?}");
        }
    } else {
        parsed.write(&mut again).expect("netgauze writes it");
        assert_eq!(again, ours);
    }
    parsed
}

#[test]
fn session_messages() {
    let id = Ipv4Addr::new(10, 0, 0, 1);
    let open = Message::Open(Open::new(70_000, id, 90, &[Family::IPV4_UNICAST]));
    let BgpMessage::Open(open) = theirs(&open, true) else { panic!("not an OPEN") };
    assert_eq!((open.my_as(), open.my_asn4(), open.hold_time(), open.bgp_id()), (23456, 70_000, 90, id));
    assert_eq!(theirs(&Message::Keepalive, true), BgpMessage::KeepAlive);
    assert!(matches!(theirs(&Message::Notification(ErrorCode::SHUTDOWN.into()), true), BgpMessage::Notification(_)));
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn path_attributes(attributes in attributes(), four_octet_as: bool) {
        // netgauze normalises the reserved bits of the communities that it knows.
        let target = stitch_shared::id::RouteTarget::from_asn(65000, 7).unwrap();
        let set = Attributes { extended_communities: vec![target.into()], ..attributes };
        let nlri = vec![SdWanNlri::new([10, 0, 0, 1].into(), 1, 100).into()];
        let message = Message::Update(Announcement { attributes: set.clone(), nlri }.into());
        let BgpMessage::Update(update) = theirs(&message, four_octet_as) else { panic!("not an UPDATE") };

        let (mut path, mut med, mut local_pref, mut originator_id) = (Vec::new(), None, None, None);
        for attribute in update.path_attributes() {
            match attribute.value() {
                Value::AsPath(TheirPath::As2PathSegments(segments)) => {
                    path = segments.iter().flat_map(|segment| segment.as_numbers()).map(|&asn| asn.into()).collect();
                }
                Value::AsPath(TheirPath::As4PathSegments(segments)) => {
                    path = segments.iter().flat_map(|segment| segment.as_numbers()).copied().collect();
                }
                Value::As4Path(as4) => {
                    path = as4.segments().iter().flat_map(|segment| segment.as_numbers()).copied().collect();
                }
                Value::MultiExitDiscriminator(value) => med = Some(value.metric()),
                Value::LocalPreference(value) => local_pref = Some(value.metric()),
                Value::Originator(value) => originator_id = Some(value.id()),
                _ => {}
            }
        }
        prop_assert_eq!(path, set.as_path.members().collect::<Vec<_>>());
        prop_assert_eq!((med, local_pref, originator_id), (set.med, set.local_pref, set.originator_id));
    }
}

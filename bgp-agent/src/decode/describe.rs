//! What a message says, as JSON. Attributes are as `show routes --json` has them.

use serde_json::{Value, json};

use crate::wire::tunnel::SubTlv;
use crate::wire::{Announcement, Capability, Dialect, Malformed, Message, Nlri, Topology, Update};

/// `own` and `other` are whether the sender and its peer offer 4-octet AS numbers, as far as their OPENs were seen.
pub fn message(octets: &[u8], own: &mut Option<bool>, other: Option<bool>) -> Value {
    let decode =
        |four_octet_as| Message::decode(octets, Dialect { four_octet_as, extended: true, ..Dialect::default() });
    let decoded = match (*own, other) {
        (Some(false), _) | (_, Some(false)) => decode(false),
        (Some(true), Some(true)) => decode(true),
        _ => decode(true).or_else(|error| decode(false).map_err(|_| error)),
    };
    match decoded {
        Ok(Message::Open(open)) => {
            *own = Some(open.four_octet_as().is_some());
            json!({
                "type": "open", "asn": open.asn(), "router_id": open.router_id, "hold_time": open.hold_time,
                "capabilities": Value::from_iter(open.capabilities.iter().map(capability)),
            })
        }
        Ok(Message::Update(routes)) => update(&routes, None),
        Ok(Message::EndOfRib(family)) => json!({ "type": "end-of-rib", "family": family.to_string() }),
        Ok(Message::Notification(notification)) => json!({ "type": "notification", "error": notification.to_string() }),
        Ok(Message::Keepalive) => json!({ "type": "keepalive" }),
        Ok(Message::RouteRefresh(family)) => json!({ "type": "route-refresh", "family": family.to_string() }),
        Err(
            ref
            fault @ (Malformed::Discard { update: ref routes, .. } | Malformed::Withdraw { update: ref routes, .. }),
        ) => update(routes, Some(fault)),
        Err(Malformed::Reset(why)) => json!({ "type": "message", "malformed": format!("{why}; the session is reset") }),
    }
}

fn capability(capability: &Capability) -> Value {
    match capability {
        Capability::Multiprotocol(family) => json!({ "type": "multiprotocol", "family": family.to_string() }),
        Capability::RouteRefresh => json!({ "type": "route-refresh" }),
        Capability::ExtendedNextHop(families) => {
            let families = Value::from_iter(families.iter().map(ToString::to_string));
            json!({ "type": "extended-next-hop", "families": families })
        }
        Capability::ExtendedMessage => json!({ "type": "extended-message" }),
        Capability::GracefulRestart(restart) => json!({
            "type": "graceful-restart", "restarting": restart.restarting, "time": restart.time,
            "families": Value::from_iter(restart.families.iter().map(|(family, _)| family.to_string())),
        }),
        Capability::FourOctetAs(asn) => json!({ "type": "four-octet-as", "asn": asn }),
        Capability::Other { code, value } => json!({ "type": "other", "code": code, "value": hex::encode(value) }),
    }
}

fn update(update: &Update, fault: Option<&Malformed>) -> Value {
    let routes = |kind, all: &[Nlri]| Value::from_iter(all.iter().map(|nlri| route(kind, nlri)));
    let announcement = |Announcement { attributes, nlri }: &Announcement| {
        let mut described = json!({ "type": "announce", "routes": routes("route", nlri) });
        extend(&mut described, json!(attributes));
        if let Some(Value::Array(tunnels)) = described.get_mut("tunnels") {
            let sdwan = tunnels.iter_mut().filter(|tunnel| tunnel["type"] == "sdwan-hybrid");
            sdwan.filter_map(|tunnel| tunnel["sub_tlvs"].as_array_mut()).flatten().for_each(blame);
        }
        described
    };
    json!({
        "type": "update",
        "malformed": fault.map(ToString::to_string),
        "note": (*update == Update::default()).then_some("it has no route of a family and a type that Stitch reads"),
        "withdrawn": routes("withdraw", &update.withdrawn),
        "announced": Value::from_iter(update.announced.iter().map(announcement)),
    })
}

/// The codec leaves a sub-TLV opaque if it is unknown, and also if it is malformed.
fn blame(sub_tlv: &mut Value) {
    if sub_tlv["type"] == "opaque" && sub_tlv["code"].as_u64().is_some_and(|code| SubTlv::is_known(code as u8)) {
        sub_tlv["malformed"] = "its length or a value does not fit its type; it is ignored and passed on".into();
    }
}

fn extend(object: &mut Value, more: Value) {
    if let (Value::Object(object), Value::Object(more)) = (object, more) {
        object.extend(more);
    }
}

fn route(kind: &str, nlri: &Nlri) -> Value {
    let mut described = json!({ "type": kind, "family": nlri.family().to_string() });
    let fields = match nlri {
        Nlri::SdWan(it) => {
            json!({ "node": it.node, "port": it.port, "color": it.color, "located": it.topology == Topology::Located })
        }
        Nlri::Vpn(it) => json!({ "prefix": it.prefix, "rd": it.rd.to_string(), "label": it.label }),
        Nlri::Unicast(prefix) => json!({ "prefix": prefix }),
        Nlri::Membership(membership) => json!({ "wants": membership.to_string() }),
    };
    extend(&mut described, fields);
    described
}

//! Adds and removes the 802.1Q tag, which a kernel twin never sees.

use super::{ETHERTYPE_VLAN, VLAN_TAG, be16};

/// The tag follows the two Ethernet addresses.
const TAG_AT: usize = 12;

/// Makes `out` a copy of `frame` with no tag.
pub fn copy_untagged(frame: &[u8], out: &mut Vec<u8>) {
    frame.clone_into(out);
    if be16(frame, TAG_AT) == Some(ETHERTYPE_VLAN) && frame.len() >= TAG_AT + VLAN_TAG {
        out.drain(TAG_AT..TAG_AT + VLAN_TAG);
    }
}

/// Makes `out` a copy of `frame`, tagged if there is a `vlan`.
pub fn copy_tagged(frame: &[u8], vlan: Option<u16>, out: &mut Vec<u8>) {
    frame.clone_into(out);
    if let Some(vlan) = vlan.filter(|_| frame.len() >= TAG_AT) {
        out.splice(TAG_AT..TAG_AT, [ETHERTYPE_VLAN, vlan].into_iter().flat_map(u16::to_be_bytes));
    }
}

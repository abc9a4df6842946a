//! Writes UPDATEs. Each holds either withdrawals or announcements, of one family (RFC 7606 §5.1), as many as fit.

use super::Update;
use crate::wire::attributes::{code, flag, put_attribute};
use crate::wire::octets::{put_address, put_prefixed};
use crate::wire::{Dialect, Family, HEADER_LEN, MAX_LEN, Nlri, TooLong, UPDATE, framed};

impl Update {
    pub(in crate::wire) fn encode(&self, dialect: Dialect, out: &mut Vec<u8>) -> Result<(), TooLong> {
        Template::UNREACH.fill(&self.withdrawn, dialect, out)?;
        for announcement in &self.announced {
            let attributes = announcement.attributes.encode(dialect)?;
            let mut next_hop = vec![if announcement.attributes.next_hop.is_ipv4() { 4 } else { 16 }];
            put_address(&mut next_hop, announcement.attributes.next_hop);
            next_hop.push(0);
            let (before, after) = (&attributes.before, &attributes.after);
            Template { before, code: code::MP_REACH, next_hop: &next_hop, after }.fill(
                &announcement.nlri,
                dialect,
                out,
            )?;
        }
        Ok(())
    }
}

pub fn encode_end_of_rib(family: Family, out: &mut Vec<u8>) -> Result<(), TooLong> {
    match family {
        Family::IPV4_UNICAST => put_update(&[], out),
        _ => Template::UNREACH.put(family, &[], out),
    }
}

/// All of an UPDATE but its routes.
struct Template<'a> {
    before: &'a [u8],
    code: u8,
    /// With its length, and the reserved octet behind it.
    next_hop: &'a [u8],
    after: &'a [u8],
}

impl Template<'_> {
    const UNREACH: Self = Self { before: &[], code: code::MP_UNREACH, next_hop: &[], after: &[] };

    fn fill(&self, routes: &[Nlri], dialect: Dialect, out: &mut Vec<u8>) -> Result<(), TooLong> {
        // The UPDATE's two lengths, the attribute's header at its widest, and the family.
        let fixed = HEADER_LEN + 4 + 4 + 3 + self.before.len() + self.next_hop.len() + self.after.len();
        for family in Family::SUPPORTED {
            let mut field = Vec::new();
            for nlri in routes.iter().filter(|nlri| nlri.family() == family) {
                let full = field.len();
                nlri.encode(dialect.nlri, &mut field);
                if full > 0 && fixed + field.len() > MAX_LEN {
                    self.put(family, &field[..full], out)?;
                    field.drain(..full);
                }
            }
            if !field.is_empty() {
                self.put(family, &field, out)?;
            }
        }
        Ok(())
    }

    fn put(&self, family: Family, routes: &[u8], out: &mut Vec<u8>) -> Result<(), TooLong> {
        let mut attributes = self.before.to_vec();
        put_attribute(&mut attributes, flag::OPTIONAL, self.code, &[&family.octets(), self.next_hop, routes].concat())?;
        attributes.extend(self.after);
        put_update(&attributes, out)
    }
}

fn put_update(attributes: &[u8], out: &mut Vec<u8>) -> Result<(), TooLong> {
    framed(UPDATE, out, |out| {
        out.extend([0, 0]);
        put_prefixed(out, true, attributes, "the message")
    })
}

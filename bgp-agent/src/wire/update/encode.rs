//! Writes UPDATEs. Each holds either withdrawals or announcements, of one family (RFC 7606 §5.1), as many as fit.

use super::Update;
use crate::wire::attributes::{Encoded, code, flag, put_attribute};
use crate::wire::octets::put_prefixed;
use crate::wire::{Attributes, Dialect, Family, HEADER_LEN, Nlri, TooLong, UPDATE, framed};

impl Update {
    pub(in crate::wire) fn encode(&self, dialect: Dialect, out: &mut Vec<u8>) -> Result<(), TooLong> {
        for family in families(&self.withdrawn) {
            Template::withdraw(family, dialect).fill(&self.withdrawn, out)?;
        }
        for announcement in &self.announced {
            for family in families(&announcement.nlri) {
                Template::announce(family, &announcement.attributes, dialect)?.fill(&announcement.nlri, out)?;
            }
        }
        Ok(())
    }
}

fn families(routes: &[Nlri]) -> impl Iterator<Item = Family> {
    Family::ALL.into_iter().filter(|&family| routes.iter().any(|nlri| nlri.family() == family))
}

pub fn encode_end_of_rib(family: Family, out: &mut Vec<u8>) -> Result<(), TooLong> {
    Template::withdraw(family, Dialect::default()).put(&[], out)
}

/// Where in the message the routes go. IPv4 unicast has fields of its own, which every speaker reads.
enum Place {
    WithdrawnField,
    NlriField,
    /// In MP_REACH_NLRI or MP_UNREACH_NLRI, behind `head`.
    Attribute {
        code: u8,
        head: Vec<u8>,
    },
}

/// All of an UPDATE but its routes.
struct Template {
    family: Family,
    dialect: Dialect,
    attributes: Encoded,
    place: Place,
}

impl Template {
    fn withdraw(family: Family, dialect: Dialect) -> Self {
        let place = match family {
            Family::IPV4_UNICAST => Place::WithdrawnField,
            _ => Place::Attribute { code: code::MP_UNREACH, head: family.octets().into() },
        };
        Self { family, dialect, attributes: Encoded::default(), place }
    }

    fn announce(family: Family, attributes: &Attributes, dialect: Dialect) -> Result<Self, TooLong> {
        let classic = family == Family::IPV4_UNICAST && attributes.next_hop.is_ipv4();
        let place = if classic {
            Place::NlriField
        } else {
            let mut head = family.octets().to_vec();
            put_prefixed(&mut head, false, &family.encode_next_hop(attributes.next_hop), "a next hop")?;
            head.push(0);
            Place::Attribute { code: code::MP_REACH, head }
        };
        Ok(Self { family, dialect, attributes: attributes.encode(dialect, classic)?, place })
    }

    /// Writes those of `routes` that are of the template's family.
    fn fill(&self, routes: &[Nlri], out: &mut Vec<u8>) -> Result<(), TooLong> {
        let (wrapping, withdrawn) = match &self.place {
            // The attribute's header at its widest.
            Place::Attribute { code, head } => (4 + head.len(), *code == code::MP_UNREACH),
            place => (0, matches!(place, Place::WithdrawnField)),
        };
        let fixed = HEADER_LEN + 4 + self.attributes.before.len() + wrapping + self.attributes.after.len();
        let mut field = Vec::new();
        for nlri in routes.iter().filter(|nlri| nlri.family() == self.family) {
            let full = field.len();
            nlri.encode(self.dialect.nlri, withdrawn, &mut field);
            if full > 0 && fixed + field.len() > self.dialect.max_len() {
                self.put(&field[..full], out)?;
                field.drain(..full);
            }
        }
        self.put(&field, out)
    }

    fn put(&self, routes: &[u8], out: &mut Vec<u8>) -> Result<(), TooLong> {
        let mut attributes = self.attributes.before.clone();
        let (withdrawn, announced): (&[u8], &[u8]) = match &self.place {
            Place::WithdrawnField => (routes, &[]),
            Place::NlriField => (&[], routes),
            Place::Attribute { code, head } => {
                put_attribute(&mut attributes, flag::OPTIONAL, *code, &[head, routes].concat())?;
                (&[], &[])
            }
        };
        attributes.extend(&self.attributes.after);
        framed(UPDATE, self.dialect, out, |out| {
            put_prefixed(out, true, withdrawn, "the message")?;
            put_prefixed(out, true, &attributes, "the message")?;
            out.extend(announced);
            Ok(())
        })
    }
}

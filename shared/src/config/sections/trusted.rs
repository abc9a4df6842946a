//! `trusted`, in a `[[port]]` and in an `[[edge]]`. Without the first, nothing else in a file can lead to cleartext.

use toml::de::DeValue;

use crate::config::error::Problem;
use crate::config::section::{Schema, Section};
use crate::config::value::{self, choice, number};
use crate::config::{Config, PathKind, Steering};
use crate::state::{ClearForm, TrustedPort};

pub const TRUSTED: Schema = Schema {
    form: "trusted = { address = \"172.16.0.2\", encapsulation = \"mpls-in-gre\" }",
    keys: &["address", "encapsulation", "routing-domain"],
    named_by: None,
};

const FORMS: &[(&str, ClearForm)] = &[("mpls-in-gre", ClearForm::MplsInGre), ("gre", ClearForm::Gre)];
/// A configured edge's ESP ends at port 1.
const PORT_ID: u32 = 2;

/// The form that a WAN port asks for, if it is trusted.
pub fn of_port(port: &Section) -> Result<Option<ClearForm>, Problem> {
    let read = |value: &DeValue| match value::boolean(value) {
        Ok(is_trusted) => Ok(is_trusted.then_some(ClearForm::MplsInGre)),
        Err(_) => choice(FORMS)(value).map(Some),
    };
    let form = port.optional("trusted", read)?.flatten();
    if form.is_some() {
        if let Some(key) = ["stun", "public-address"].into_iter().find(|key| port.has(key)) {
            return Err(port.problem(key, "is for a port behind a NAT, which a trusted port cannot be (remove it)"));
        }
        if port.has("sas") && !port.has("accept") {
            return Err(port.problem("sas", "needs a port that takes ESP (add accept = \"esp\")"));
        }
    }
    Ok(form)
}

/// The trusted port of a configured edge, if it has one. What it leaves out is as on this edge's first trusted port.
pub fn of_edge(edge: &Section, config: &Config) -> Result<Option<TrustedPort>, Problem> {
    let Some(section) = edge.table("trusted", &TRUSTED)? else { return Ok(None) };
    let address = section.required("address", "\"172.16.0.2\"", value::wan_address)?;
    if super::port::owner(config.ports.iter().filter(|port| port.vpn.is_none()), address).is_some() {
        return Err(section.problem("address", "is this node's own (use the other edge's)"));
    }
    let domain = section.optional("routing-domain", number(0..=u8::MAX))?;
    let kin = config.ports.iter().filter(|port| domain.is_none_or(|domain| domain == port.wan.domain));
    let Some((domain, form)) = kin.into_iter().find_map(|port| Some((port.wan.domain, port.wan.trusted?))) else {
        return Err(
            edge.problem("trusted", "pairs with no port here (set trusted in a [[port]] of its routing domain)")
        );
    };
    let form = section.optional("encapsulation", choice(FORMS))?.unwrap_or(form);
    Ok(Some(TrustedPort { id: PORT_ID, domain, form, addresses: vec![address], encrypted_vpns: Vec::new() }))
}

impl Config {
    /// Whether any port may carry clients' packets in clear.
    pub fn has_trusted_port(&self) -> bool {
        self.ports.iter().any(|port| port.wan.trusted.is_some())
    }
}

impl Steering {
    /// That of a packet which matches no policy. An edge that has a trusted port prefers it.
    pub fn usual(config: &Config) -> Self {
        let (usual, trusted) = (Self::default(), config.has_trusted_port().then_some(PathKind::Trusted));
        Self { kinds: trusted.into_iter().chain(usual.kinds).collect(), ..usual }
    }
}

//! What `explain` is asked.

use serde::{Deserialize, Serialize};

use super::Unclear;
use crate::config::{Selector, TransitRule};
use crate::id::NodeId;

const OF_EDGE: &str = "On an edge, the packet that its policies see";
const OF_GATEWAY: &str = "On a gateway, what the sender's header asks for";

// A doc comment here would replace the command's own help.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::Args)]
#[serde(default)]
#[allow(missing_docs)]
pub struct Question {
    /// Where the traffic comes from: a client's address, an edge's ID, or a name
    pub from: String,
    /// Where it is going, in the same forms
    pub to: String,
    /// The VPN's name, on an edge that has those addresses in several
    #[arg(long)]
    pub vpn: Option<String>,
    /// The tenant, if several have those edges: its name or VNI, or on a reflector a Route Target
    #[arg(long)]
    pub tenant: Option<String>,

    /// Its protocol, by name or number [default: icmp, or tcp with a port]
    #[arg(long, value_parser = Selector::protocol, help_heading = OF_EDGE)]
    pub protocol: Option<u8>,
    /// Its destination port
    #[arg(long, help_heading = OF_EDGE)]
    pub port: Option<u16>,
    /// Its source port, which picks among paths that share the load
    #[arg(long, value_name = "PORT", help_heading = OF_EDGE)]
    pub source_port: Option<u16>,
    /// Its DSCP, by name or number [default: 0]
    #[arg(long, value_parser = Selector::dscp, help_heading = OF_EDGE)]
    pub dscp: Option<u8>,

    /// A region or a gateway that it must pass
    #[arg(long, value_name = "TRANSIT", help_heading = OF_GATEWAY)]
    pub include: Vec<String>,
    /// One that it must not pass
    #[arg(long, value_name = "TRANSIT", help_heading = OF_GATEWAY)]
    pub exclude: Vec<String>,
    /// One that it should pass
    #[arg(long, value_name = "TRANSIT", help_heading = OF_GATEWAY)]
    pub prefer: Vec<String>,
    /// One that it should not pass
    #[arg(long, value_name = "TRANSIT", help_heading = OF_GATEWAY)]
    pub avoid: Vec<String>,
    /// The gateway at which it must leave the backbone
    #[arg(long, value_name = "ID", help_heading = OF_GATEWAY)]
    pub egress: Option<NodeId>,
    /// How many gateways it may pass [default: 16]
    #[arg(long, help_heading = OF_GATEWAY)]
    pub ttl: Option<u8>,
    /// Its SPI, which picks among links of equal cost
    #[arg(long, value_parser = spi, help_heading = OF_GATEWAY)]
    pub spi: Option<u32>,
}

impl Question {
    /// The traffic from one end to the other, of which nothing else is said.
    pub fn new(from: impl ToString, to: impl ToString) -> Self {
        Self { from: from.to_string(), to: to.to_string(), ..Self::default() }
    }

    /// Its transit rules, in the order in which a policy has them.
    pub fn rules(&self) -> Result<Vec<TransitRule>, Unclear> {
        let kinds = [
            (&self.include, true, true),
            (&self.exclude, false, true),
            (&self.prefer, true, false),
            (&self.avoid, false, false),
        ];
        let rules = kinds.into_iter().flat_map(|(texts, include, mandatory)| {
            texts.iter().map(move |text| Ok(TransitRule { include, mandatory, transit: text.parse()? }))
        });
        rules.collect::<Result<_, String>>().map_err(Unclear::Other)
    }

    /// Fails if it has an option that a node of this role would ignore, since the answer would then mislead.
    pub fn check_for(&self, role: &str) -> Result<(), Unclear> {
        let of_packet = self.protocol.or(self.dscp).is_some() || self.port.or(self.source_port).is_some();
        let of_header = !self.rules()?.is_empty() || self.egress.is_some() || self.ttl.is_some() || self.spi.is_some();
        let problem = if role != "edge" && (of_packet || self.vpn.is_some()) {
            "only an edge sees a client's VPN, protocol, ports and DSCP (leave them out)"
        } else if role != "gateway" && of_header {
            "only a gateway takes transit rules, --egress, --ttl and --spi (an edge has them from its policies)"
        } else if role == "edge" && self.tenant.is_some() {
            "an edge has one tenant (leave out --tenant)"
        } else {
            return Ok(());
        };
        Err(Unclear::Other(problem.into()))
    }
}

fn spi(text: &str) -> Result<u32, std::num::ParseIntError> {
    text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u32::from_str_radix(digits, 16))
}

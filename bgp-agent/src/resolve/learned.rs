//! What resolution yields.

use stitch_shared::state::{Change, Key, Locator, MAX_LOCATORS};

use super::claims::{Hold, Tenure, Ticket};

/// An edge or a gateway that routes describe.
#[derive(Debug, PartialEq, Eq)]
pub struct Learned {
    /// What the forwarder is told: a valid [`Change::Edge`] or [`Change::Gateway`].
    pub state: Change,
    /// What it advertised and did not get.
    pub refused: Vec<Refusal>,
}

impl Learned {
    pub(super) fn holds(&self, key: Key) -> Vec<Hold> {
        let hold = |address, port| Hold::new(key, address, port, Tenure::Learned);
        match &self.state {
            Change::Edge(edge) => edge.locators.iter().map(|locator| hold(locator.address, locator.port)).collect(),
            Change::Gateway(gateway) => gateway.addresses.iter().map(|&address| hold(address, 0)).collect(),
            _ => Vec::new(),
        }
    }
}

/// A claim that was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// What was claimed.
    pub locator: Locator,
    /// Why not.
    pub reason: Reason,
    pub(super) ticket: Ticket,
}

/// Why a claim was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    /// Somebody else has it.
    #[error("held by {0}")]
    Held(Key),
    /// Nothing can be sent there.
    #[error("not a WAN address and port that can be reached")]
    Unusable,
    /// The node has enough that it prefers.
    #[error("a node may have at most {MAX_LOCATORS} addresses")]
    TooMany,
}

impl Reason {
    /// Every value of [`Reason::label`].
    pub const LABELS: [&str; 4] = ["held_by_edge", "held_by_gateway", "unusable", "too_many"];

    /// Its name in metrics.
    pub fn label(&self) -> &'static str {
        Self::LABELS[match self {
            Self::Held(Key::Edge(_)) => 0,
            Self::Held(_) => 1,
            Self::Unusable => 2,
            Self::TooMany => 3,
        }]
    }
}

/// A change to forwarding state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Delta {
    /// What it is about.
    pub key: Key,
    /// What the forwarder is told.
    pub change: Change,
    /// The key had no state before.
    pub is_new: bool,
}

/// All that some changes to routes have led to.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// In an order in which a locator is given up before it is taken.
    pub deltas: Vec<Delta>,
    /// Claims that were not refused before.
    pub refusals: Vec<(Key, Refusal)>,
    /// Nodes that have just found the table of their kind full. They get in when there is room.
    pub overflow: Vec<Key>,
}

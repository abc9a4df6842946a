//! `explain FROM TO`: the way that traffic takes, or the first thing that it lacks (`docs/diagnose.md`).
//!
//! The forwarder answers first, from its tables. If it lacks something that BGP should have brought, it says what as a
//! [`Lack`], and the agent adds why that has not come. A reflector has no forwarder, and answers alone.

mod command;
mod question;

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

pub use self::command::{Command, Request, ask};
pub use self::question::Question;
use crate::id::{NodeId, Vni, VpnId};
use crate::text::printable;

/// What a program answers.
pub type Answer = Result<Explanation, Unclear>;

/// A question that cannot be answered as it was put.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "kebab-case")]
pub enum Unclear {
    /// FROM or TO means nothing to this node.
    #[error("{name:?} is no address, and no name that this node knows ({fix})")]
    Name {
        /// As it was given.
        name: String,
        /// What to give instead.
        fix: String,
    },
    /// Anything else, with its fix.
    #[error("{0}")]
    Other(String),
}

/// One node's account of the traffic from one end to another. It holds no key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Explanation {
    /// The node that gives it.
    pub node: NodeId,
    /// That node's role.
    pub role: String,
    /// What it all comes to.
    pub outcome: Outcome,
    /// In the order in which a packet meets them. What is missing comes last, followed only by its causes.
    pub steps: Vec<Step>,
    /// The edges and gateways on the way, as far as this node knows them.
    pub path: Vec<NodeId>,
    /// Whether there may be gateways on the way that `path` leaves out.
    pub path_has_gaps: bool,
    /// The counter that rises for each such packet, if this node drops them.
    pub drop_reason: Option<String>,
    /// What BGP should have brought.
    pub lack: Option<Lack>,
    /// Where to ask next, and how.
    pub next: Option<String>,
}

/// Whether traffic gets past the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    /// Nothing is missing.
    Passes,
    /// Nothing is known to be missing, but the node cannot vouch for a step.
    Unsure,
    /// Something is missing.
    Blocked,
}

/// One thing that traffic needs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    /// Which, in a word: `route`, `sa`, `backbone`.
    pub stage: String,
    /// Whether it is there.
    pub status: Status,
    /// What was found.
    pub text: String,
    /// What to do about it.
    pub fix: Option<String>,
}

/// How a [`Step`] stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    /// It is there.
    Ok,
    /// Worth knowing, though it does not stop this traffic.
    Note,
    /// The node cannot tell.
    Unsure,
    /// It is not there.
    Missing,
}

/// What a forwarder has not been told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Lack {
    /// A route to this address in this VPN.
    Route(VpnId, IpAddr),
    /// Any route that leads to this edge in this VPN.
    RouteTo(VpnId, NodeId),
    /// The addresses or keys of this edge or gateway, in this tenant if that is known.
    Node(Option<Vni>, NodeId),
}

/// The first thing that is missing, which ends a walk through the tables.
#[derive(Debug)]
pub struct Missing(Box<Step>, Option<&'static str>, Option<Lack>);

impl Missing {
    /// What is missing at `stage`, and what to do about it.
    pub fn new(stage: &str, text: impl Into<String>, fix: impl Into<String>) -> Self {
        let step = Step { stage: stage.into(), status: Status::Missing, text: text.into(), fix: Some(fix.into()) };
        Self(step.into(), None, None)
    }

    /// The same, where this node drops the packets for the reason with this name.
    pub fn counted_as(self, reason: &'static str) -> Self {
        Self(self.0, Some(reason), self.2)
    }

    /// The same, where the agent may know the cause.
    pub fn for_want_of(self, lack: Lack) -> Self {
        Self(self.0, self.1, Some(lack))
    }
}

impl Explanation {
    /// One with no steps yet.
    pub fn new(node: NodeId, role: &str) -> Self {
        let (steps, path) = Default::default();
        Self {
            node,
            role: role.into(),
            outcome: Outcome::Passes,
            steps,
            path,
            path_has_gaps: false,
            drop_reason: None,
            lack: None,
            next: None,
        }
    }

    /// Adds a step that is there.
    pub fn ok(&mut self, stage: &str, text: impl Into<String>) {
        self.steps.push(Step { stage: stage.into(), status: Status::Ok, text: text.into(), fix: None });
    }

    /// Adds something that is worth knowing.
    pub fn note(&mut self, stage: &str, text: impl Into<String>) {
        self.steps.push(Step { stage: stage.into(), status: Status::Note, text: text.into(), fix: None });
    }

    /// Adds a step that the node cannot vouch for, and how to find out.
    pub fn unsure(&mut self, stage: &str, text: impl Into<String>, fix: impl Into<String>) {
        self.outcome = self.outcome.max(Outcome::Unsure);
        self.steps.push(Step { status: Status::Unsure, ..*Missing::new(stage, text, fix).0 });
    }

    /// Adds what a walk has ended at, if it has not got through.
    pub fn end(&mut self, walk: Result<(), Missing>) {
        let Err(Missing(step, reason, lack)) = walk else { return };
        self.outcome = Outcome::Blocked;
        self.steps.push(*step);
        self.drop_reason = self.drop_reason.take().or(reason.map(Into::into));
        self.lack = self.lack.or(lack);
    }

    /// The step that decides the outcome: the deepest cause of what is missing, or else the first doubt.
    pub fn crux(&self) -> Option<&Step> {
        let missing = self.steps.iter().rfind(|step| step.status == Status::Missing);
        missing.or_else(|| self.steps.iter().find(|step| step.status == Status::Unsure))
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.steps.iter().map(|step| step.stage.len()).max().unwrap_or(0);
        let mut lines = Vec::new();
        for Step { stage, status, text, .. } in &self.steps {
            let status = match status {
                Status::Ok => "ok",
                Status::Note => "note",
                Status::Unsure => "UNSURE",
                Status::Missing => "MISSING",
            };
            lines.push(format!("{status:7}  {stage:width$}  {text}"));
        }
        let Self { role, node, .. } = self;
        lines.push(String::new());
        lines.push(match (self.outcome, &self.drop_reason) {
            (Outcome::Passes, _) => format!("Nothing is missing, as far as {role} {node} knows."),
            (Outcome::Unsure, _) => format!("Nothing is known to be missing, but {role} {node} cannot be sure."),
            (Outcome::Blocked, Some(reason)) => format!("The traffic stops: {role} {node} drops it as {reason}."),
            (Outcome::Blocked, None) => "The traffic does not arrive.".into(),
        });
        if self.outcome != Outcome::Blocked && self.path.len() > 1 {
            let gaps = if self.path_has_gaps { ", and perhaps gateways that this node cannot tell" } else { "" };
            lines.push(format!("Path:  {}{gaps}", join(&self.path, " > ")));
        }
        lines.extend(self.crux().and_then(|step| step.fix.as_ref()).map(|fix| format!("To do: {fix}")));
        lines.extend(self.next.iter().map(|next| format!("Next:  {next}")));
        // Names and errors may be a peer's.
        lines.into_iter().try_for_each(|line| writeln!(f, "{}", printable(&line)))
    }
}

/// The items with `gap` between them. A long list is cut short.
pub fn join(items: impl IntoIterator<Item: ToString>, gap: &str) -> String {
    const MOST: usize = 20;
    let mut items = items.into_iter();
    let mut words: Vec<_> = items.by_ref().take(MOST).map(|item| item.to_string()).collect();
    words.extend(Some(items.count()).filter(|&more| more > 0).map(|more| format!("and {more} more")));
    words.join(gap)
}

/// A time in its largest unit that leaves two digits.
pub fn span(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200.. => format!("{} h", seconds / 3600),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_deepest_cause_gives_the_fix_and_a_peer_cannot_drive_the_terminal() {
        let mut explanation = Explanation::new([10, 0, 0, 1].into(), "edge");
        explanation.unsure("vpn", "in doubt", "look");
        assert_eq!(explanation.outcome, Outcome::Unsure);
        explanation.end(Err(Missing::new("route", "none", "advertise one").counted_as("no_vpn_route")));
        explanation.end(Err(Missing::new("session", "it said \x1b[2J\nbye", "mend it")));
        let expected = "\
UNSURE   vpn      in doubt
MISSING  route    none
MISSING  session  it said \\u{1b}[2J\\nbye

The traffic stops: edge 10.0.0.1 drops it as no_vpn_route.
To do: mend it
";
        assert_eq!(explanation.to_string(), expected);
    }
}

//! Finds out who sent a new flow, and whether they may send such a header. Its MAC has not been checked yet.

use std::net::IpAddr;
use std::sync::Arc;

use stitch_shared::state::Key;

use crate::drop::DropReason;
use crate::tables::edges::Edge;
use crate::tables::limiter::Limiter;
use crate::tables::{Adjacency, Credentials, Tables, Tenant};
use crate::wire::geneve::{Header, Repr};
use crate::wire::outer::Outer;

/// The previous hop.
#[derive(Clone, Copy)]
pub enum Sender<'a> {
    Edge(&'a Edge),
    Gateway(&'a Adjacency),
}

impl<'a> Sender<'a> {
    pub fn key(self) -> Key {
        match self {
            Self::Edge(edge) => Key::Edge(edge.key),
            Self::Gateway(gateway) => Key::Gateway(gateway.id),
        }
    }

    pub fn edge(self) -> Option<&'a Edge> {
        match self {
            Self::Edge(edge) => Some(edge),
            Self::Gateway(_) => None,
        }
    }

    pub fn credentials(self) -> &'a Credentials {
        match self {
            Self::Edge(edge) => &edge.credentials,
            Self::Gateway(gateway) => &gateway.credentials,
        }
    }

    pub fn errors(self) -> &'a Arc<Limiter> {
        match self {
            Self::Edge(edge) => &edge.errors,
            Self::Gateway(gateway) => &gateway.errors,
        }
    }
}

pub fn admit<'a>(
    tables: &'a Tables,
    outer: &Outer,
    header: &Header<'_>,
) -> Result<(Sender<'a>, &'a Tenant), DropReason> {
    let (source, Repr { vni, originator, .. }) = (IpAddr::from(outer.source), &header.repr);
    let sender = match tables.adjacencies.by_address.get(&source) {
        Some(gateway) => Sender::Gateway(gateway),
        None => Sender::Edge(tables.edges.sender(source, outer.source_port, *vni, *originator)?),
    };
    let tenant = tables.tenants.get(vni).ok_or(DropReason::WrongTenant)?;

    if !tenant.enabled || sender.edge().is_some_and(|edge| !edge.enabled) {
        Err(DropReason::Suspended)
    } else if sender.edge().zip(*originator).is_some_and(|(edge, originator)| !edge.is_named(originator)) {
        Err(DropReason::WrongOriginator)
    } else if !header.carries_esp() {
        Err(DropReason::BadPayload)
    } else {
        Ok((sender, tenant))
    }
}

//! The views of probes and paths, which join what the prober has measured to what the writer has chosen.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::Forwarder;
use crate::probe::{Far, Reading};
use crate::{MILLISECOND, Nanos};

/// With two decimals.
fn milliseconds(time: Nanos) -> f64 {
    (time as f64 / (MILLISECOND / 100) as f64).round() / 100.0
}

/// Loss in percent, delay and jitter.
fn quality(reading: Option<&Reading>) -> [Option<f64>; 3] {
    let quality = reading.and_then(|reading| reading.quality);
    quality.map_or([None; 3], |(loss, delay, jitter)| {
        [(loss * 1e4).round() / 100.0, milliseconds(delay), milliseconds(jitter)].map(Some)
    })
}

impl Forwarder {
    /// Each path to another edge.
    pub(super) fn path_rows(&self) -> Value {
        let (readings, underlay) = (self.probing.readings(), &self.writer.tables().underlay);
        let readings: HashMap<_, _> =
            readings.iter().filter(|it| it.watched.is_some()).map(|it| (it.path, it)).collect();
        let rows = self.writer.site().into_iter().flat_map(|site| site.paths()).filter_map(|view| {
            let (Far::Tunnel(edge, _), course) = (view.path.far, view.path.course) else { return None };
            let (reading, port) = (readings.get(&view.path).copied(), &underlay.ports()[course.port?]);
            let (verdict, falls) = reading.and_then(|reading| reading.watched).unwrap_or_default();
            let [loss, delay, jitter] = quality(reading);
            Some(json!({
                "edge": edge,
                "kind": if course.through.is_some() { "backbone" } else { "direct" },
                "port": port.name,
                "to": course.first_stop(),
                "state": verdict.health,
                "loss_percent": loss,
                "delay_ms": delay,
                "jitter_ms": jitter,
                "mtu": verdict.mtu.unwrap_or(port.mtu),
                "falls": falls,
                "policies": view.policies,
            }))
        });
        rows.collect()
    }

    /// Each session with a neighbour.
    pub(super) fn bfd_rows(&self) -> Value {
        let tables = self.writer.tables();
        let row = |reading: &Reading| {
            let (kind, neighbor, tenant) = match reading.path.far {
                Far::Gateway(id) => ("gateway", id, None),
                Far::Edge(key) => ("edge", key.id, tables.tenants.get(&key.tenant).map(|tenant| &tenant.name)),
                Far::Tunnel(..) => return None,
            };
            let [loss, delay, jitter] = quality(Some(reading));
            Some(json!({
                "neighbor": neighbor,
                "kind": kind,
                "tenant": tenant,
                "port": reading.path.course.port.map(|port| &tables.underlay.ports()[port].name),
                "address": reading.path.course.to,
                "state": reading.state,
                "verdict": reading.watched.map(|(verdict, _)| verdict.health),
                "detection_ms": reading.detection_time.map(|time| time / MILLISECOND),
                "loss_percent": loss,
                "delay_ms": delay,
                "jitter_ms": jitter,
                "falls": reading.watched.map(|(_, falls)| falls),
            }))
        };
        self.probing.readings().iter().filter_map(row).collect()
    }
}

//! The views of probes and paths, which join what the prober has measured to what the writer has chosen.

use std::collections::HashMap;

use serde_json::{Value, json};
use stitch_shared::config::PathKind;

use super::Forwarder;
use crate::probe::{Far, Path, Reading};
use crate::tables::{SiteWriter, Tables};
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
        let watched = self.probing.readings().into_iter().filter(|it| it.watched.is_some());
        let readings: HashMap<_, _> = watched.map(|it| (it.path, it)).collect();
        self.of_sites(|site, tables| Self::paths_of(site, tables, &readings))
    }

    fn paths_of(
        site: &SiteWriter,
        Tables { overlay, underlay, .. }: &Tables,
        readings: &HashMap<Path, Reading>,
    ) -> Value {
        let overlay = overlay.as_ref();
        let rows = site.paths().filter_map(|view| {
            let ((edge, kind), course) = (view.path.to_edge()?, view.path.course);
            let far = if let Far::Tunnel(id, slot) = view.path.far { overlay?.far(id, slot) } else { view.path.far };
            let in_clear = overlay.and_then(|it| it.trusted_end(edge, &course)).filter(|_| kind == PathKind::Trusted);
            let (reading, port) = (
                readings.get(&Path { far, course }),
                &underlay.ports()[course.port.or_else(|| Some(underlay.hop(course.to.ip()).ok()?.port))?],
            );
            let (verdict, falls) = reading.and_then(|reading| reading.watched).unwrap_or_default();
            let [loss, delay, jitter] = quality(reading);
            Some(json!({
                "edge": edge,
                "kind": kind,
                "port": port.name,
                "to": in_clear.map_or_else(|| course.first_stop(), |far| format!("{} {}", course.to.ip(), far.form)),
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
                Far::Tunnel(..) | Far::Cloud(..) | Far::Trusted(_) => return None,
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

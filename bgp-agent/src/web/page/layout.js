// Places gateways on a ring by region, and their edges outside it. However large the network, only so many things are
// drawn: beyond that a region stands for its gateways, and a cluster for the edges that nobody has asked about.

import { gatewayKey, group, isBad, matches, rank } from "./model.js";

const MOST_HUBS = 16;
const MOST_LEAVES = 20;
/** The widest gap between two edges of one gateway, in turns. */
const FAN = 1 / 16;
const MARGIN = { x: 70, top: 66, bottom: 62 };

const natural = new Intl.Collator("en", { numeric: true }).compare;

function makeHubs(model) {
  const place = (a, b) => (a.region ?? Infinity) - (b.region ?? Infinity) || natural(a.id, b.id);
  const gateways = [...model.gateways.values()].sort(place);
  if (gateways.length <= MOST_HUBS) return gateways.map((it) => ({ members: [it], region: it.region, edges: [] }));

  const regions = [...group(gateways, (it) => it.region)].map(([region, members]) => ({ members, region }));
  const size = Math.ceil(regions.length / MOST_HUBS);
  return [...group(regions.entries(), ([index]) => Math.floor(index / size)).values()].map((entries) => {
    const some = entries.map(([, it]) => it);
    const [first, last] = [some[0].region, some.at(-1).region];
    const title = first == null ? "No region" : first === last ? `Region ${first}` : `Regions ${first}–${last ?? "none"}`;
    return { members: some.flatMap((it) => it.members), title, edges: [] };
  });
}

/** The edges of a hub that are drawn one by one, and a cluster of the rest. */
function makeLeaves(edges, room, { pinned, search }) {
  const urgency = (it) => (pinned(it) ? 0 : search && matches(it, search) ? 1 : !search && isBad(it.state) ? 2 : 3);
  const tiers = group(edges, urgency);
  const wanted = [1, 2].flatMap((tier) => tiers.get(tier) ?? []).sort((a, b) => rank(a.state) - rank(b.state));
  const always = tiers.get(0) ?? [];
  const single = edges.length <= room ? edges : [...always, ...wanted.slice(0, Math.max(0, room - 1 - always.length))];
  const leaves = [...single].sort((a, b) => natural(a.label, b.label)).map((edge) => ({ edge }));
  const rest = edges.filter((it) => !single.includes(it));
  if (rest.length > 0) leaves.splice(Math.ceil(leaves.length / 2), 0, { cluster: rest });
  return leaves;
}

/** Stretches the places to fill the canvas. */
function fit(places, width, height) {
  const stretch = (axis, from, to) => {
    const all = places.map((it) => it[axis]);
    const [least, most] = [Math.min(...all), Math.max(...all)];
    // A network with little to it along an axis stays in the middle.
    const scale = (to - from) / Math.max(most - least, 0.9);
    for (const it of places) it[axis] = Math.round((from + to) / 2 + (it[axis] - (least + most) / 2) * scale);
  };
  stretch("x", MARGIN.x, width - MARGIN.x);
  stretch("y", MARGIN.top, height - MARGIN.bottom);
}

/** Gives the point that lies some turns along an ellipse from its bottom. Equal turns are equal lengths of its rim. */
function ellipse(aspect) {
  const angles = Array.from({ length: 2880 }, (_, step) => Math.PI / 2 + (step * Math.PI) / 1440);
  let length = 0;
  const reached = angles.map((angle) => (length += Math.hypot(aspect * Math.sin(angle), Math.cos(angle))));
  return (turns, radius) => {
    const angle = angles[reached.findIndex((it) => it >= (turns - Math.floor(turns)) * length)];
    return { x: Math.cos(angle) * radius, y: Math.sin(angle) * radius };
  };
}

export function layout(model, view, width, height) {
  const hubs = makeHubs(model);
  const hubOf = new Map(hubs.flatMap((hub) => hub.members.map((it) => [it.key, hub])));
  const loose = { members: [], edges: [] };
  const centre = hubs.length === 0 && [...model.edges.values()].find((it) => it.isSelf);
  for (const edge of model.edges.values()) {
    const home = model.role === "gateway" && edge.gateways.includes(model.id) ? model.id : edge.gateways[0];
    if (edge !== centre) (hubOf.get(gatewayKey(home)) ?? loose).edges.push(edge);
  }

  const sectors = loose.edges.length > 0 ? [...hubs, loose] : hubs;
  const room = Math.max(2, Math.floor(MOST_LEAVES / sectors.length));
  const leaves = centre ? [{ edge: centre, x: 0, y: 0 }] : [];
  const at = ellipse(sectors.length > 4 ? width / height : 1);
  const ring = sectors.length > 1 ? Math.min(0.44 + 0.025 * sectors.length, 0.7) : 0;
  sectors.forEach((hub, index) => {
    const turns = (index + 0.5) / sectors.length;
    Object.assign(hub, at(turns, ring));
    const own = makeLeaves(hub.edges, room, view);
    const gap = Math.min(ring > 0 ? FAN : 1, 1 / sectors.length / own.length);
    own.forEach((leaf, place) => leaves.push({ ...leaf, hub, ...at(turns + gap * (place - (own.length - 1) / 2), 1) }));
  });
  // A crowded map is drawn on a larger sheet, which the canvas then shrinks.
  const zoom = Math.max(1, Math.sqrt((18000 * (1.4 * hubs.length + leaves.length)) / (width * height)));
  const sheet = { width: Math.round(width * zoom), height: Math.round(height * zoom) };
  fit([...hubs, ...leaves], sheet.width, sheet.height);
  // Edges are named on the outside, and gateways of a full ring on the inside.
  for (const leaf of leaves) leaf.isAbove = leaf.y < 0.4 * sheet.height;
  for (const hub of hubs) hub.isAbove = hubs.length > 4 && hub.y > 0.66 * sheet.height;
  return { ...sheet, hubs, leaves, hubOf };
}

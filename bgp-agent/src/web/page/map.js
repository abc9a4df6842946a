// Draws the topology: regions at the back, then the chosen path, the links, their labels, and the nodes.

import { brief, clip, count, html, plural, show, svg } from "./dom.js";
import { layout } from "./layout.js";
import { STATES, attachment, cheapest, gatewayKey, group, isBad, matches, rank } from "./model.js";

/** With more links than this, only those that are bad are labelled. */
const MOST_LABELS = 14;
const HEXAGON = "0,-21 18,-10.5 18,10.5 0,21 -18,10.5 -18,-10.5";

const moveTo = ({ x, y }) => `translate(${x} ${y})`;
const points = (places) => places.map(({ x, y }) => `${x},${y}`).join(" ");
const words = (it) => [it.why ?? STATES[it.state].word, it.figures].filter(Boolean).join(", ");

export function drawMap(canvas, model, view) {
  const { clientWidth, clientHeight } = canvas.parentElement;
  const places = layout(model, view, Math.max(clientWidth, 1), Math.max(clientHeight, 1));
  const { width, height } = places;
  const links = gather(model, places);
  const labelled = links.filter((it) => isBad(it.state) || it.state === "unknown" || links.length <= MOST_LABELS);
  canvas.setAttribute("viewBox", `0 0 ${width} ${height}`);
  show(
    canvas,
    svg("g", {}, regions(places)),
    svg("g", {}, route(model, view, places)),
    svg("g", {}, links.map(line)),
    svg("g", {}, labels(labelled, places)),
    svg("g", {}, places.hubs.map((it) => (it.title ? region(it, model) : gateway(it)))),
    svg("g", {}, places.leaves.map((it) => (it.edge ? edge(it, view) : cluster(it, view)))),
    places.hubs.length + places.leaves.length === 0 &&
      svg("text", { class: "caption", x: width / 2, y: height / 2 }, "This node knows of no other yet."),
  );
}

export function legend() {
  return Object.entries(STATES).map(([state, { mark, word }]) => {
    const sample = svg("line", { class: `link ${state}`, x1: 2, y1: 5, x2: 32, y2: 5 });
    return html("li", {}, svg("svg", { width: 34, height: 10 }, sample), html("b", { class: state }, mark), word);
  });
}

/** One link for each pair of things that are drawn. Where several are behind it, the worst speaks. */
function gather(model, { hubs, leaves, hubOf }) {
  const hub = (id) => hubOf.get(gatewayKey(id));
  const backbone = model.backbone.map((it) => ({ ...it, a: hub(it.ends[0]), b: hub(it.ends[1]), name: it.ends.join(" – ") }));
  const between = backbone.filter(({ a, b }) => a && b && a !== b);
  const merged = [...group(between, ({ a, b }) => `${[hubs.indexOf(a), hubs.indexOf(b)].sort()}`).values()];
  const links = merged.map((all) => all.reduce((a, b) => (rank(b.state) < rank(a.state) ? b : a)));

  const self = leaves.find((it) => it.edge?.isSelf);
  for (const leaf of leaves) {
    const { edge } = leaf;
    if (!edge && leaf.hub.members.length > 0) links.push({ a: leaf, b: leaf.hub, state: "unmeasured", name: "a cluster" });
    for (const id of edge?.gateways ?? []) {
      links.push({ ...attachment(model, edge, id), a: leaf, b: hub(id), name: `${edge.label} – ${id}` });
    }
    if (self && edge?.direct) links.push({ ...edge.direct, a: self, b: leaf, name: `direct to ${edge.label}`, isDirect: true });
  }
  return links;
}

/** A direct path bows out, so that it does not seem to pass the gateways. */
function shape({ a, b, isDirect }) {
  const bow = isDirect && a.hub ? 0.16 * Math.sign(b.x - a.x) : 0;
  const pull = { x: (a.x + b.x) / 2 - (b.y - a.y) * bow, y: (a.y + b.y) / 2 + (b.x - a.x) * bow };
  const along = (t, axis) => (1 - t) ** 2 * a[axis] + 2 * t * (1 - t) * pull[axis] + t ** 2 * b[axis];
  return { d: `M${a.x},${a.y} Q${pull.x},${pull.y} ${b.x},${b.y}`, at: (t) => ({ x: along(t, "x"), y: along(t, "y") }) };
}

function line(link) {
  const cost = link.cost == null ? "" : `, cost ${link.cost}`;
  const attributes = { class: `link ${link.state}`, d: shape(link).d, "data-link": link.name };
  return svg("path", attributes, svg("title", {}, `${link.name}: ${words(link)}${cost}`));
}

/** Each label takes the middle of its link, unless a name is there, or a label that matters more. */
function labels(links, { hubs }) {
  const taken = hubs.map(({ x, y, isAbove }) => ({ x, y: y + (isAbove ? -40 : 40) }));
  const isFree = ({ x, y }) => taken.every((it) => Math.abs(it.x - x) > 76 || Math.abs(it.y - y) > 22);
  return links.toSorted((a, b) => rank(a.state) - rank(b.state)).map((link) => {
    const places = [0.5, 0.35, 0.65].map(shape(link).at);
    const place = places.find(isFree) ?? (isBad(link.state) && places[0]);
    const tag = place && label(link, place);
    if (tag) taken.push(place);
    return tag;
  });
}

function label(link, place) {
  const figures = link.figures ?? (link.state === "down" ? "down" : link.state === "unknown" ? "no answer" : null);
  const text = figures ? `${STATES[link.state].mark} ${figures}` : link.cost != null && `cost ${link.cost}`;
  const half = Math.round(text.length * 3.4) + 9;
  return text && svg(
    "g",
    { class: `tag ${link.state}`, transform: moveTo(place) },
    svg("rect", { x: -half, y: -10, width: 2 * half, height: 20, rx: 10 }),
    svg("text", { y: 4 }, text),
  );
}

function regions({ hubs, width, height }) {
  return [...group(hubs.filter((it) => it.region != null), (it) => it.region)].map(([number, members]) => {
    // The name stands by a lone gateway, and else outside the link between the first two.
    const [a, b] = members;
    const side = b && Math.sign((b.y - a.y) * (a.x - width / 2) - (b.x - a.x) * (a.y - height / 2));
    const out = b && (38 * side) / Math.hypot(b.x - a.x, b.y - a.y);
    const name = b ? { x: (a.x + b.x) / 2 + (b.y - a.y) * out, y: (a.y + b.y) / 2 - (b.x - a.x) * out + 4 } : { x: a.x, y: a.y + (a.isAbove ? 38 : -32) };
    const outline = points([...members, members[0]].map(({ x, y }) => ({ x, y: y + 5 })));
    return svg(
      "g",
      { class: `region tint${number % 4}` },
      svg("polyline", { points: outline }),
      svg("text", name, `REGION ${number}`),
    );
  });
}

/** Where the node cannot tell all the gateways, the cheapest way between the two ends' is drawn as a guess. */
function route(model, { explanation, chosen }, { leaves, hubOf }) {
  const leaf = (id) => leaves.find((it) => it.edge?.id === id && chosen(it.edge));
  let path = explanation?.path ?? [];
  const isGuess = explanation?.path_has_gaps;
  if (isGuess) {
    const [first, last] = [path[0], path.at(-1)];
    const told = path.length > 2 ? path[1] : leaf(first)?.edge.gateways[0];
    const way = told && cheapest(model, told, model.role === "reflector" ? path.at(-2) : leaf(last)?.edge.gateways[0]);
    if (way) path = [first, ...way, last];
  }
  const stops = path.map((id) => leaf(id) ?? hubOf.get(gatewayKey(id))).filter(Boolean);
  if (stops.length < 2) return null;
  const attributes = { class: `route ${explanation.outcome}${isGuess ? " guess" : ""}`, "data-path": path.join(" ") };
  if (path.length === 2 && stops.every((it) => it.edge)) {
    const [a, b] = stops[1].edge.isSelf ? [stops[1], stops[0]] : stops;
    return svg("path", { ...attributes, d: shape({ a, b, isDirect: true }).d });
  }
  return svg("polyline", { ...attributes, points: points(stops) });
}

/** Two lines of text beside a node of this radius, on the side that its links leave free. */
function caption({ isAbove }, radius, first, second) {
  const top = isAbove ? -radius - (second ? 22 : 8) : radius + 16;
  return [
    svg("text", { class: "name", y: top }, clip(first, 20)),
    second && svg("text", { class: "detail", y: top + 14 }, clip(second, 24)),
  ];
}

function gateway(hub) {
  const [it] = hub.members;
  const detail = it.why ?? (it.draining ? "draining" : it.isSelf ? "this node" : it.name && it.id);
  return svg(
    "g",
    { class: `node gateway ${it.state}`, transform: moveTo(hub), "data-key": it.key, "data-search": it.id, tabindex: 0 },
    svg("title", {}, `Gateway ${it.label}: ${words(it)}`),
    it.isSelf && svg("polygon", { class: "self", points: HEXAGON, transform: "scale(1.28)" }),
    svg("polygon", { class: "body", points: HEXAGON }),
    svg("text", { class: "mark", y: 5 }, STATES[it.state].mark),
    caption(hub, 25, it.label, detail),
  );
}

/** A ring with an arc for each state. */
function ring(nodes, radius) {
  let start = 0;
  const arcs = [...group(nodes, (it) => it.state)].sort(([a], [b]) => rank(a) - rank(b)).map(([state, some]) => {
    const share = Math.max(2, (100 * some.length) / nodes.length);
    const dashes = { pathLength: 100, "stroke-dasharray": `${Math.min(share, 100 - start)} 100`, "stroke-dashoffset": -start };
    start += share;
    return svg("circle", { class: `arc ${state}`, r: radius, transform: "rotate(-90)", ...dashes });
  });
  return [svg("circle", { class: "disc", r: radius }), arcs, svg("text", { class: "size", y: 5 }, brief(nodes.length))];
}

function trouble(nodes) {
  const bad = nodes.filter((it) => isBad(it.state)).length;
  return bad > 0 && `✕ ${count(bad)} in trouble`;
}

function region(hub, { backbone }) {
  const ids = new Set(hub.members.map((it) => it.id));
  const within = backbone.filter((link) => isBad(link.state) && link.ends.every((id) => ids.has(id))).length;
  const detail = trouble(hub.members) || (within > 0 ? `✕ ${plural(within, "bad link")}` : "gateways");
  return svg("g", { class: "node", transform: moveTo(hub) }, ring(hub.members, 22), caption(hub, 26, hub.title, detail));
}

function edge(leaf, view) {
  const it = leaf.edge;
  const isDim = view.search && !matches(it, view.search) && !view.chosen(it);
  const detail = it.why ?? it.figures ?? (it.isSelf ? "this node" : it.name ? it.id : it.tenant);
  const classes = `node edge ${it.state}${view.chosen(it) ? " chosen" : ""}${isDim ? " dim" : ""}`;
  const about = [it.tenant, ...it.addresses, it.behind_nat && "behind NAT"].filter(Boolean).join(", ");
  return svg(
    "g",
    { class: classes, transform: moveTo(leaf), "data-key": it.key, "data-edge": it.id, tabindex: 0, role: "button" },
    svg("title", {}, `Edge ${it.label}: ${words(it)}\n${about}`),
    (it.isSelf || view.chosen(it)) && svg("rect", { class: "self", x: -19, y: -19, width: 38, height: 38, rx: 12 }),
    svg("rect", { class: "body", x: -14, y: -14, width: 28, height: 28, rx: 8 }),
    svg("text", { class: "mark", y: 4.5 }, STATES[it.state].mark),
    caption(leaf, 19, it.label, detail),
  );
}

function cluster(leaf, { search }) {
  const found = search && leaf.cluster.filter((it) => matches(it, search)).length;
  const gateway = leaf.hub.members.length === 1 ? leaf.hub.members[0].id : null;
  return svg(
    "g",
    { class: `node cluster${search && !found ? " dim" : ""}`, transform: moveTo(leaf), "data-search": gateway },
    svg("title", {}, plural(leaf.cluster.length, "edge")),
    ring(leaf.cluster, 23),
    caption(leaf, 26, leaf.cluster.length === 1 ? "edge" : "edges", found ? `${count(found)} found` : trouble(leaf.cluster)),
  );
}

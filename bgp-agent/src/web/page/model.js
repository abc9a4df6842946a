// Turns a snapshot into nodes and links, each with a state. Only what this node has measured is ever called up.

/** The worst first. Each has a mark and a kind of line as well as a colour. */
export const STATES = {
  down: { mark: "✕", word: "down" },
  lossy: { mark: "▼", word: "1% loss or more" },
  slow: { mark: "◆", word: "150 ms or more" },
  unknown: { mark: "?", word: "no answer yet" },
  up: { mark: "●", word: "up" },
  unmeasured: { mark: "○", word: "not measured from here" },
};
const LOSSY_PERCENT = 1;
const SLOW_MS = 150;
/** BGP withdraws what has failed, so what has gone is shown as down for this long. */
const MEMORY_MS = 10 * 60 * 1000;

const ORDER = Object.keys(STATES);
export const rank = (state) => ORDER.indexOf(state);
export const isBad = (state) => rank(state) < rank("unknown");
export const gatewayKey = (id) => `gateway ${id}`;
const edgeKey = (tenant, id) => `edge ${id} ${tenant ?? ""}`;
const UNMEASURED = { state: "unmeasured" };

/** The state of a row of `show bfd` or `show paths`, with its figures in words. */
export function grade(row) {
  const health = row.verdict ?? row.state;
  if (health === "unknown" || health === "init") return { state: "unknown" };
  if (health !== "up" && health !== "damped") return { state: "down" };
  if (row.delay_ms == null) return { state: "up" };
  const delay = `${row.delay_ms.toFixed(row.delay_ms < 10 ? 1 : 0)} ms`;
  const figures = row.loss_percent > 0 ? `${delay} · ${row.loss_percent.toFixed(1)}%` : delay;
  return { state: row.loss_percent >= LOSSY_PERCENT ? "lossy" : row.delay_ms >= SLOW_MS ? "slow" : "up", figures };
}

export function group(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(item);
  }
  return groups;
}

/** The best of several sessions with one node. One that this end has opened has a verdict, and counts for more. */
function best(rows = []) {
  const own = rows.filter((row) => row.verdict != null);
  return (own.length ? own : rows).map(grade).sort((a, b) => rank(b.state) - rank(a.state))[0];
}

/** Keeps what has been in a map lately, and puts back what is no longer there. */
class Memory {
  #seen = new Map();

  complete(present, now) {
    for (const [key, item] of present) this.#seen.set(key, { item, at: now });
    for (const [key, { item, at }] of this.#seen) {
      if (now - at > MEMORY_MS) this.#seen.delete(key);
      else if (!present.has(key)) present.set(key, { ...item, state: "down", figures: null, why: "withdrawn" });
    }
    return present;
  }
}

const memories = { gateways: new Memory(), edges: new Memory(), links: new Memory(), sessions: new Memory() };

export function build(snapshot) {
  const { agent, forwarder, taken_ms: now } = snapshot;
  const neighbor = (row) => (row.kind === "edge" ? edgeKey(row.tenant, row.neighbor) : gatewayKey(row.neighbor));
  const measured = new Map([...group(forwarder?.bfd ?? [], neighbor)].map(([key, rows]) => [key, best(rows)]));
  const facts = {
    snapshot,
    // With no forwarder to ask, nothing is known of any session.
    bfd: forwarder ? memories.sessions.complete(measured, now) : measured,
    peers: new Map(snapshot.peers.map((peer) => [peer.peer, peer])),
    tunnels: group(forwarder?.tunnels ?? [], (row) => row.edge),
    paths: group(forwarder?.paths ?? [], (row) => row.edge),
  };
  const keyed = (nodes) => new Map(nodes.map((node) => [node.key, node]));
  const gateways = memories.gateways.complete(keyed(snapshot.map.gateways.map((it) => gateway(it, facts))), now);
  // A reflector knows a peer's tenant only while it advertises, and its name always.
  const edges = keyed(snapshot.map.edges.map((it) => edge(it, facts)));
  if (!snapshot.map.is_cut_short) memories.edges.complete(edges, now);
  for (const id of new Set([...edges.values()].flatMap((it) => it.gateways))) {
    const named = { id, links: null, configured: [] };
    if (!gateways.has(gatewayKey(id))) gateways.set(gatewayKey(id), gateway(named, facts));
  }
  const backbone = memories.links.complete(links(gateways, facts), now);
  return { ...facts, role: agent.role, id: agent.id, gateways, edges, backbone: [...backbone.values()] };
}

function session(node, { peers }) {
  const peer = peers.get(node.name);
  if (!peer) return UNMEASURED;
  if (peer.state !== "established") return { state: "down", why: "no session" };
  return node.silent ? { state: "unknown", why: "advertises nothing" } : { state: "up" };
}

function own({ forwarder }) {
  return forwarder ? { state: "up", isSelf: true } : { state: "down", isSelf: true, why: "no forwarder" };
}

function gateway(node, facts) {
  const { agent, forwarder } = facts.snapshot;
  const key = gatewayKey(node.id);
  const base = { ...node, key, label: node.name ?? node.id };
  if (agent.role === "gateway" && node.id === agent.id) {
    return { ...base, ...own(facts.snapshot), draining: forwarder?.status.draining };
  }
  // A link that is down says nothing of the gateway at its far end, which others may reach.
  const isHeard = facts.bfd.has(key) && !["down", "unknown"].includes(facts.bfd.get(key).state);
  return { ...base, ...(isHeard ? { state: "up" } : session(node, facts)) };
}

function edge(node, facts) {
  const { agent } = facts.snapshot;
  const key = node.name ? `peer ${node.name} ${node.id}` : edgeKey(node.tenant, node.id);
  const base = { ...node, key, label: node.name ?? node.id };
  if (agent.role === "reflector") return { ...base, ...session(node, facts) };
  if (agent.role === "gateway") return { ...base, ...(facts.bfd.get(key) ?? UNMEASURED) };
  if (node.id === agent.id) return { ...base, ...own(facts.snapshot) };

  const paths = facts.paths.get(node.id) ?? [];
  const direct = best(paths.filter((row) => row.kind !== "backbone"));
  const used = best(paths.filter((row) => row.policies.length > 0));
  const tunnel = facts.tunnels.get(node.id)?.[0];
  const lacking = tunnel?.state === "no-sa" ? { state: "down", why: "no SA" } : tunnel && { state: "unknown", why: "no path" };
  return { ...base, ...(used ?? lacking ?? UNMEASURED), direct };
}

function links(gateways, { snapshot, bfd }) {
  const found = new Map();
  const lists = (from, to) => gateways.get(gatewayKey(from))?.links?.some((link) => link.to === to);
  for (const from of gateways.values()) {
    if (from.why === "withdrawn") continue;
    for (const { to, cost } of [...(from.links ?? []), ...from.configured]) {
      const ends = [from.id, to].sort();
      if (!gateways.has(gatewayKey(to)) || found.has(`${ends}`)) continue;
      const far = ends.includes(snapshot.agent.id) && ends.find((id) => id !== snapshot.agent.id);
      const isDenied = lists(from.id, to) === false || lists(to, from.id) === false;
      const heard = isDenied ? { state: "down", why: "an end does not advertise it" } : UNMEASURED;
      found.set(`${ends}`, { ends, cost, ...((far && bfd.get(gatewayKey(far))) || heard) });
    }
  }
  return found;
}

/** The link between an edge and one of its gateways, which only those two measure. */
export function attachment(model, edge, gateway) {
  if (edge.why === "withdrawn") return { state: "down" };
  const key = edge.isSelf ? gatewayKey(gateway) : model.role === "gateway" && gateway === model.id && edge.key;
  return model.bfd.get(key) ?? UNMEASURED;
}

/** Whether an edge is among those that are searched for. A gateway's ID finds the edges that are attached to it. */
export function matches(edge, search) {
  const texts = [edge.label, edge.id, edge.tenant ?? "", ...edge.addresses];
  return edge.gateways.includes(search) || texts.some((text) => text.toLowerCase().includes(search));
}

/** The cheapest working way between two gateways, by the costs that they advertise. */
export function cheapest(model, from, to) {
  const working = model.backbone.filter((link) => link.state !== "down");
  const leaving = group(working.flatMap(({ ends, cost }) => [[...ends, cost], [ends[1], ends[0], cost]]), ([at]) => at);
  const [open, settled] = [new Map([[from, { cost: 0, way: [from] }]]), new Set()];
  while (open.size > 0) {
    const [at, { cost, way }] = [...open].reduce((a, b) => (b[1].cost < a[1].cost ? b : a));
    if (at === to) return way;
    open.delete(at);
    settled.add(at);
    for (const [, next, more] of leaving.get(at) ?? []) {
      if (!settled.has(next) && !(open.get(next)?.cost <= cost + more)) open.set(next, { cost: cost + more, way: [...way, next] });
    }
  }
  return null;
}

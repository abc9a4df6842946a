// The totals, the explanation and the tables. A table has the worst rows first, and says how many it leaves out.

import { brief, count, html, plural, show, span } from "./dom.js";
import { STATES, grade, isBad, matches, rank } from "./model.js";

const MOST_ROWS = 40;

export const SCOPES = {
  edge: "An edge measures its own gateway links and its tunnels. The backbone is as BGP describes it.",
  gateway: "A gateway measures its own links. The rest is as BGP describes it, and only the edges know the tunnels between them.",
  reflector: "A reflector knows sessions and what is advertised. It measures nothing, and only guesses a path's middle.",
};

const badge = (state, text) => html("span", { class: `badge ${state}` }, html("b", {}, STATES[state].mark), text);
const sessionState = (peer) => (peer.state === "established" ? "up" : "down");

export function totals(model, rates) {
  const { agent, forwarder } = model.snapshot;
  const tile = (name, value, bad) =>
    html("div", {}, html("dd", {}, value, bad > 0 && html("small", { class: "down" }, `✕ ${count(bad)}`)), html("dt", {}, name));
  const census = (name, all) => tile(name, count(all.length), all.filter((it) => isBad(it.state)).length);
  const rate = (value) => (value == null ? "–" : `${brief(Math.round(value))}/s`);
  return [
    census("Edges", [...model.edges.values()]),
    census("Gateways", [...model.gateways.values()]),
    census("Backbone links", model.backbone),
    tile("Sessions", count(agent.peers), agent.peers - agent.established),
    forwarder ? [tile("Forwarded", rate(rates?.forwarded)), tile("Dropped", rate(rates?.dropped))] : tile("Routes", count(agent.routes)),
  ];
}

export function answer({ from, to, explanation, problem }) {
  if (problem) return html("p", { class: "verdict unsure" }, problem);
  if (!explanation) {
    const hint = from && to ? "Asking…" : "Click two edges, or type their IDs, to see how traffic goes from one to the other, or what stops it.";
    return html("p", { class: "empty" }, hint);
  }
  const { outcome, steps, drop_reason: reason, next } = explanation;
  const verdicts = {
    passes: "✓ Nothing is missing",
    unsure: "? This node cannot be sure",
    blocked: reason ? `✕ Dropped here as ${reason}` : "✕ The traffic does not arrive",
  };
  const crux = steps.findLast((it) => it.status === "missing") ?? steps.find((it) => it.status === "unsure");
  const marks = { ok: "✓", note: "i", unsure: "?", missing: "✕" };
  const step = ({ stage, status, text }) =>
    html("li", { class: status }, html("b", { title: status }, marks[status]), html("i", {}, stage), html("span", {}, text));
  return [
    html("p", { class: `verdict ${outcome}` }, verdicts[outcome], crux && html("span", {}, `To do: ${crux.fix}`)),
    html("ol", {}, steps.map(step)),
    next && html("p", { class: "next" }, `Next: ${next}`),
  ];
}

function table(section, title, rows, columns, empty) {
  const some = rows.toSorted((a, b) => rank(a.state) - rank(b.state)).slice(0, MOST_ROWS);
  const size = some.length < rows.length ? `${some.length} of ${count(rows.length)}` : count(rows.length);
  const cell = (value) => html("td", { title: typeof value === "string" ? value : null }, value ?? "–");
  const row = (it) =>
    html("tr", { "data-key": it.key, tabindex: it.key && 0, title: it.hint }, Object.values(columns).map((of) => cell(of(it))));
  const head = html("tr", {}, Object.keys(columns).map((name) => html("th", {}, name)));
  show(
    section,
    html("div", { class: "bar" }, html("h2", {}, title), rows.length > 0 && html("span", { class: "size" }, size)),
    rows.length === 0
      ? html("p", { class: "empty" }, empty)
      : html("div", { class: "scroll" }, html("table", {}, html("thead", {}, head), html("tbody", {}, some.map(row)))),
  );
}

const finds = (search) => (...texts) => texts.some((text) => text?.toLowerCase().includes(search));
const none = (search, otherwise) => (search ? "None matches the search." : otherwise);

export function edges(section, model, { search }) {
  const word = (it) => it.why ?? (it.state === "unmeasured" ? "known" : (it.figures ?? STATES[it.state].word));
  const columns = {
    Edge: (it) => it.label,
    State: (it) => badge(it.state, word(it)),
    ...(model.role === "edge" ? { Address: (it) => it.addresses[0] } : { Tenant: (it) => it.tenant }),
  };
  const rows = [...model.edges.values()].filter((it) => matches(it, search));
  table(section, "Edges", rows, columns, none(search, "None is known."));
}

/** An edge's tunnels, or a gateway's neighbours. */
export function tunnels(section, model, { search }) {
  const { forwarder } = model.snapshot;
  if (!forwarder) return table(section, "Tunnels", [], {}, lacks(model, "Only the edges know their tunnels."));
  if (model.role === "gateway") {
    const own = forwarder.bfd.filter((it) => it.kind === "edge" || it.verdict != null);
    const rows = own.filter((it) => finds(search)(it.neighbor, it.tenant)).map((it) => ({ ...it, ...grade(it) }));
    const columns = {
      Neighbour: (it) => it.neighbor,
      BFD: (it) => badge(it.state, it.figures ?? STATES[it.state].word),
      Kind: (it) => it.kind,
    };
    return table(section, "Links", rows, columns, none(search, "No neighbour runs BFD."));
  }
  const row = (it) => ({ ...it, word: it.state, hint: it.reason, state: { up: "up", "no-path": "unknown" }[it.state] ?? "down" });
  const columns = {
    Edge: (it) => it.edge,
    State: (it) => badge(it.state, it.word),
    "SPI out": (it) => it.spi_out,
    Path: (it) => it.reason ?? it.path,
  };
  const rows = forwarder.tunnels.filter((it) => finds(search)(it.edge, it.path)).map(row);
  table(section, "Tunnels", rows, columns, none(search, "There is no other edge."));
}

export function sessions(section, { snapshot }, { search }) {
  const found = snapshot.peers.filter((it) => finds(search)(it.peer, it.address));
  const rows = found.map((it) => ({ ...it, word: it.state, hint: it.last_error, state: sessionState(it) }));
  const columns = {
    Peer: (it) => it.peer,
    State: (it) => badge(it.state, `${it.state === "up" ? "up" : it.word} ${span(it.since_seconds)}`),
    Routes: (it) => (it.state !== "up" && it.last_error) || count(it.routes),
  };
  table(section, "BGP sessions", rows, columns, none(search, "No peer is configured."));
}

export function drops(section, model, rates) {
  const dropped = Object.entries(model.snapshot.forwarder?.counters.dropped ?? {});
  const rows = dropped.map(([reason, total]) => ({ reason, total, rate: rates?.reasons[reason] ?? 0 }));
  rows.sort((a, b) => b.rate - a.rate || b.total - a.total);
  const most = Math.max(...rows.map((it) => it.total));
  const columns = {
    Reason: (it) => it.reason,
    Packets: (it) => html("span", { class: "gauge" }, html("meter", { value: it.total, max: most }), brief(it.total)),
    Now: (it) => (it.rate > 0 ? badge("lossy", `${brief(Math.ceil(it.rate))}/s`) : null),
  };
  const empty = model.snapshot.forwarder ? "Nothing has been dropped." : lacks(model, "A reflector forwards nothing.");
  table(section, "Top drop reasons", rows, columns, empty);
}

const lacks = (model, ofReflector) => (model.role === "reflector" ? ofReflector : "The forwarder does not answer.");

/** What makes the page less than the whole truth. */
export function warnings({ agent, forwarder, forwarder_error: error, map }) {
  const down = (forwarder?.ports ?? []).filter((port) => port.link !== "up").map((port) => port.name);
  const isCutOff = agent.role !== "reflector" && agent.peers > 0 && agent.established === 0;
  return [
    error && `Nothing is measured, because the forwarder does not answer: ${error}`,
    (isCutOff || agent.headless_seconds_left != null) && "No BGP session brings news, so the map is as it last was.",
    down.length > 0 && `The link is down on port ${down.join(", ")}.`,
    map.is_cut_short && `Only the first ${plural(map.edges.length, "edge")} are shown.`,
  ].filter(Boolean);
}

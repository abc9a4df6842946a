// Asks the agent, keeps what the viewer has chosen, and says when what is shown is no longer current.

import { byId, html, show, span } from "./dom.js";
import { drawMap, legend } from "./map.js";
import { build, matches } from "./model.js";
import * as panels from "./panels.js";

const POLL_MS = 2000;
const PATIENCE_MS = 15000;
const MOST_SUGGESTIONS = 12;

let model = null;
let rates = null;
/** When the last new snapshot came, and why the last attempt failed. */
let heardAt = null;
let failure = null;

const view = {
  from: "",
  to: "",
  tenant: "",
  search: "",
  explanation: null,
  problem: null,
  chosen(edge) {
    const path = view.explanation?.path ?? [];
    const isEnd = [view.from, view.to].includes(edge.label) || [view.from, view.to, path[0], path.at(-1)].includes(edge.id);
    return isEnd && (!view.tenant || edge.tenant === view.tenant);
  },
  pinned: (edge) => edge.isSelf || view.chosen(edge),
};

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error((await response.text()) || response.statusText);
  return response.json();
}

/** Packets a second, unless the forwarder has restarted between the two snapshots. */
function ratesOf(earlier, later) {
  const [before, after] = [earlier, later].map((it) => it?.forwarder?.counters);
  if (!before || !after || after.received < before.received) return null;
  const rate = (was, is) => (1000 * (is - (was ?? 0))) / (later.taken_ms - earlier.taken_ms);
  const reasons = Object.entries(after.dropped).map(([reason, total]) => [reason, rate(before.dropped[reason], total)]);
  const dropped = reasons.reduce((sum, [, rate]) => sum + rate, 0);
  return { forwarded: rate(before.forwarded, after.forwarded), dropped, reasons: Object.fromEntries(reasons) };
}

async function poll() {
  try {
    const snapshot = await get("api/state");
    if (snapshot.taken_ms !== model?.snapshot.taken_ms) {
      rates = ratesOf(model?.snapshot, snapshot);
      model = build(snapshot);
      heardAt = Date.now();
    }
    failure = null;
    draw();
    await explain();
  } catch (error) {
    failure = error.message;
    drawPulse();
  }
  setTimeout(poll, POLL_MS);
}

async function explain() {
  const question = () => [view.from, view.to, view.tenant].filter(Boolean).map(encodeURIComponent).join("/");
  if (!view.from || !view.to) return;
  const asked = question();
  const answer = await get(`api/explain/${asked}`).then(
    (explanation) => ({ explanation, problem: null }),
    (error) => ({ explanation: null, problem: error.message }),
  );
  if (asked !== question()) return;
  Object.assign(view, answer);
  draw();
}

function drawPulse() {
  const age = heardAt == null ? null : Date.now() - heardAt;
  const isStale = failure != null || age > PATIENCE_MS;
  const last = age == null ? "" : ` What is shown is ${span(age / 1000)} old.`;
  const stale = `The agent does not answer${failure ? ` (${failure})` : ""}.${last}`;
  const warnings = isStale ? [stale] : model ? panels.warnings(model.snapshot) : [];
  document.body.classList.toggle("stale", isStale);
  show(byId("pulse"), isStale ? "Stale" : model ? "Live" : "Connecting");
  show(byId("alarm"), warnings.join(" "));
  byId("alarm").hidden = warnings.length === 0;
}

function draw() {
  drawPulse();
  show(byId("answer"), panels.answer(view));
  if (!model) return;
  document.body.dataset.role = model.role;
  document.title = `${model.role} ${model.id} · Stitch`;
  show(byId("node"), `${model.role} ${model.id}`);
  show(byId("totals"), panels.totals(model, rates));
  show(byId("scope"), panels.SCOPES[model.role]);
  drawMap(byId("map"), model, view);
  for (const name of ["edges", "tunnels", "sessions"]) panels[name](byId(name), model, view);
  panels.drops(byId("drops"), model, rates);
}

/** The choice lives in the address, so that a view can be bookmarked or put on a wall. */
function choose(choice) {
  Object.assign(view, choice, { explanation: null, problem: null });
  const kept = ["from", "to", "tenant"].filter((name) => view[name]).map((name) => [name, view[name]]);
  history.replaceState(null, "", `#${new URLSearchParams(kept)}`);
  for (const end of ["from", "to"]) byId(end).value = view[end];
  draw();
  explain();
}

function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  choose(Object.fromEntries(["from", "to", "tenant"].map((name) => [name, given.get(name) ?? ""])));
}

function search(text) {
  byId("search").value = text;
  view.search = text.trim().toLowerCase();
  draw();
}

function activate(target) {
  const { key, search: gateway } = target.closest("[data-key], [data-search]")?.dataset ?? {};
  const edge = model?.edges.get(key);
  if (gateway) return search(view.search === gateway ? "" : gateway);
  if (!edge) return;
  if (view.from && !view.to) choose({ to: edge.label });
  else if (model.role === "edge" && !edge.isSelf) choose({ from: model.id, to: edge.label });
  else choose({ from: edge.label, to: "", tenant: edge.name ? "" : (edge.tenant ?? "") });
}

function suggest(text) {
  const found = [...(model?.edges.values() ?? [])].filter((it) => matches(it, text.toLowerCase()));
  show(byId("names"), found.slice(0, MOST_SUGGESTIONS).map((it) => html("option", { value: it.label })));
}

for (const area of [byId("map"), byId("edges")]) {
  area.addEventListener("click", (event) => activate(event.target));
  area.addEventListener("keydown", (event) => event.key === "Enter" && activate(event.target));
}
for (const end of ["from", "to"]) {
  for (const kind of ["focus", "input"]) byId(end).addEventListener(kind, (event) => suggest(event.target.value));
  byId(end).addEventListener("change", (event) => choose({ [end]: event.target.value.trim(), ...(end === "from" && { tenant: "" }) }));
}
byId("search").addEventListener("input", (event) => search(event.target.value));
byId("swap").addEventListener("click", () => choose({ from: view.to, to: view.from }));
byId("clear").addEventListener("click", () => choose({ from: "", to: "", tenant: "" }));
addEventListener("hashchange", readAddress);
new ResizeObserver(draw).observe(byId("canvas"));
setInterval(drawPulse, 1000);

show(byId("legend"), legend());
readAddress();
poll();

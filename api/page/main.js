// Signs in, polls the REST API, and redraws.

import { byId } from "./dom.js";
import { drawFabric } from "./fabric.js";
import { drawEvents, drawMigrations, drawProblems, drawServices, drawSummary } from "./panels.js";

const INTERVAL_MS = 1000;
const TIMEOUT_MS = 10000;
const REST_FACTOR = 5; // A large site is asked less often: so many times as long as it takes.
const SLOW_EVERY = 5; // The topology and the plan are fetched in one round of this many.

let site = null;
let chosen = null;
let session = null; // Stands for one sign-in, so that an earlier one's answers are dropped.

class Refused extends Error {}

// Null for what this token may not see.
async function get(token, path) {
  const reply = await fetch(`v1/${path}`, {
    headers: { Authorization: `Bearer ${token}` },
    cache: "no-store",
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  if (reply.status === 401) throw new Refused();
  if (reply.status === 403) return null;
  if (!reply.ok) throw new Error(`the controller answers ${reply.status}`);
  return reply.json();
}

async function load({ token, round }) {
  const slow = (name) => (site && round % SLOW_EVERY ? site[name] : get(token, name));
  const [services, events, nodes, migrations, topology, placement] = await Promise.all([
    get(token, "services?limit=5000"), get(token, "events?limit=40"),
    get(token, "nodes?limit=10000"), get(token, "migrations"), slow("topology"), slow("placement"),
  ]);
  if (!services) throw new Refused();
  return {
    services: services.items,
    moreServices: Boolean(services.next),
    events: events?.items ?? [],
    nodes: nodes?.items ?? [],
    migrations: migrations?.items ?? [],
    topology,
    placement,
  };
}

function draw() {
  byId("site").hidden = !site;
  if (!site) return;
  byId("fabric-card").hidden = !site.topology;
  drawSummary(site);
  drawProblems(site);
  drawServices(site, chosen);
  drawMigrations(site);
  drawEvents(site);
  drawFabric(site, chosen); // Last, since it measures the page.
}

function setPulse(state, text) {
  document.body.className = state;
  if (byId("pulse").textContent !== text) byId("pulse").textContent = text;
}

async function refresh(mine) {
  try {
    const fresh = await load(mine);
    if (session !== mine) return;
    site = fresh;
    mine.round++;
    mine.heard = new Date().toLocaleTimeString("en-GB");
    setPulse("live", "Live");
  } catch (error) {
    if (session !== mine) return;
    if (error instanceof Refused) return signOut("The controller does not accept this token.");
    const cause = error.name === "Error" ? error.message : "the controller does not answer";
    setPulse("stale", `${mine.heard ? `As of ${mine.heard}` : "No data"}: ${cause}`);
  }
  draw();
}

async function poll(mine) {
  while (session === mine) {
    const started = performance.now();
    if (!document.hidden) await refresh(mine);
    const rest = Math.min(TIMEOUT_MS, REST_FACTOR * (performance.now() - started));
    await new Promise((resolve) => setTimeout(resolve, Math.max(INTERVAL_MS, rest)));
  }
}

function signIn(token) {
  if (!/^[!-~]+$/.test(token)) return signOut("That cannot be a token.");
  sessionStorage.setItem("token", token);
  site = null;
  session = { token, round: 0 };
  byId("gate").hidden = true;
  byId("leave").hidden = false;
  poll(session);
}

function signOut(reason = "") {
  sessionStorage.removeItem("token");
  session = site = null;
  draw();
  setPulse("", "");
  byId("refusal").textContent = reason;
  byId("leave").hidden = true;
  byId("gate").hidden = false;
  byId("token").focus();
}

// A token in the fragment never reaches a server's log. It is taken out of the address at once.
function start() {
  const linked = new URLSearchParams(location.hash.slice(1)).get("token");
  const token = linked ?? sessionStorage.getItem("token");
  if (linked !== null) history.replaceState(null, "", location.pathname);
  if (token) signIn(token);
  else signOut();
}

byId("gate").addEventListener("submit", (event) => {
  event.preventDefault();
  const token = byId("token").value.trim();
  byId("token").value = "";
  signIn(token);
});
byId("site").addEventListener("click", (event) => {
  const key = event.target.closest("[data-service]")?.dataset.service;
  if (!key) return;
  chosen = key === chosen ? null : key;
  draw();
});
byId("leave").addEventListener("click", () => signOut());
byId("filter").addEventListener("input", draw);
addEventListener("resize", draw);
addEventListener("hashchange", start);
start();

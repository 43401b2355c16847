// Everything but the fabric: the summary, problems, services, migrations and events.

import { bitRate, byId, classes, endpoint, html, number, percent, serviceKey, show }
  from "./dom.js";
import { linkLoads } from "./fabric.js";

const MAX_ROWS = 100;
const MAX_MARKS = 16;
const MAX_PROBLEMS = 6;
const TROUBLE_FIRST = ["down", "unknown", "draining", "up"];

const backendsOf = (service) => service.status?.backends ?? [];
const count = (items, state) => items.filter((item) => item.state === state).length;
const note = (text) => html("p", { class: "note" }, text);
const cell = (name, ...content) => html("td", { class: name }, content);
const headings = (...names) => html("thead", {}, html("tr", {}, names.map((name) =>
  html("th", { scope: "col" }, name))));

function serviceState(service) {
  if (service.status?.problem || !count(backendsOf(service), "up")) return "failing";
  return service.status.ready ? "ready" : "waiting";
}

function tile(label, value, detail, bad) {
  return html("div", { class: "card tile" }, html("h2", {}, label), html("strong", {}, value),
    html("span", { class: bad ? "bad" : "faint" }, detail));
}

export function drawSummary(site) {
  const { services, nodes } = site;
  const backends = services.flatMap(backendsOf);
  const waiting = services.filter((service) => serviceState(service) !== "ready").length;
  const onSwitches = services.filter(({ status }) => status?.mux && status.mux !== "smux").length;
  const [down, up] = [count(backends, "down"), count(nodes, "up")];
  const [busiest] = linkLoads(site);

  show(byId("summary"),
    tile("Services", number(services.length) + (site.moreServices ? "+" : ""),
         waiting ? `${number(waiting)} not ready` : "all ready"),
    tile("On switches", number(onSwitches), `${number(services.length - onSwitches)} on the SMuxes`),
    tile("Backends up", `${number(count(backends, "up"))} / ${number(backends.length)}`,
         down ? `${number(down)} down` : "none down", down),
    site.topology && tile("Nodes up", `${number(up)} / ${number(nodes.length)}`,
      up < nodes.length ? `${number(nodes.length - up)} in trouble` : "none in trouble",
      up < nodes.length),
    busiest && tile("Busiest link", bitRate(busiest.bps),
      `${percent(busiest.share)} of ${busiest.a} – ${busiest.b}`, busiest.share >= 0.8));
}

export function drawProblems(site) {
  const problems = site.nodes.filter((node) => node.state !== "up" || node.problem)
    .map((node) => [node.name, node.problem ? `: ${node.problem}` : ` is ${node.state}`]);

  if (site.placement?.error) problems.unshift(["The planner", `: ${site.placement.error}`]);
  show(byId("problems"),
    problems.slice(0, MAX_PROBLEMS).map(([who, what]) => html("p", {}, html("b", {}, who), what)),
    problems.length > MAX_PROBLEMS && html("p", {}, `and ${problems.length - MAX_PROBLEMS} more`));
}

function troubleFirst(backends, limit) {
  const rank = ({ state }) => TROUBLE_FIRST.indexOf(state);
  return backends.length > limit
    ? [...backends].sort((a, b) => rank(a) - rank(b)).slice(0, limit) : backends;
}

function health(backends) {
  return html("div", { class: "health" },
    html("span", { class: classes("figure", count(backends, "down") && "bad") },
      `${count(backends, "up")}/${backends.length}`),
    troubleFirst(backends, MAX_MARKS).map(({ address, port, state }) =>
      html("i", { class: state, title: `${endpoint(address, port)} is ${state}` })));
}

function serviceRow(service, chosen) {
  const status = service.status ?? {};
  const backends = backendsOf(service);
  const state = serviceState(service);

  return html("tr", { class: classes("service", chosen && "chosen"),
                      "data-service": serviceKey(service) },
    cell("name", html("button", { "aria-expanded": chosen }, service.name),
      service.tenant !== "default" && html("span", { class: "faint" }, ` ${service.tenant}`)),
    cell("mono", endpoint(service.vip, service.port),
      html("span", { class: "faint" }, ` ${service.protocol}`)),
    cell("place", status.mux === "smux" ? "SMuxes" : status.mux,
      status.pinned && html("span", { class: "faint" }, " pinned"),
      status.local?.length > 0 && html("span", { class: "faint" }, ` +${status.local.length} local`)),
    cell("", health(backends)),
    cell("", html("span", { class: `badge ${state}`, title: status.problem ?? undefined }, state)));
}

function serviceDetail(service) {
  const backends = backendsOf(service);

  return html("tr", { class: "detail" }, html("td", { colspan: 5 },
    service.status?.problem && note(`Problem: ${service.status.problem}`),
    service.status?.waiting && note(`Waiting for ${service.status.waiting}`),
    service.status?.instances &&
      note(`L7 instances: ${service.status.instances.map(({ host }) => host).join(", ")}`),
    service.health?.path && note(`Health check: GET ${service.health.path}`),
    html("table", {}, headings("Backend", "Host", "State", "Weight", "Buckets", "Connections"),
      html("tbody", {}, troubleFirst(backends, MAX_ROWS).map((backend) => html("tr", {},
        cell("mono", endpoint(backend.address, backend.port)),
        cell("", backend.host),
        cell(backend.state === "down" ? "bad" : "", backend.state,
          backend.problem && `: ${backend.problem}`),
        [backend.weight, backend.buckets, backend.connections].map((n) => cell("figure", n)))))),
    backends.length > MAX_ROWS && note(`and ${number(backends.length - MAX_ROWS)} more`)));
}

export function drawServices(site, chosen) {
  const filter = byId("filter").value.trim().toLowerCase();
  const matching = site.services.filter((service) =>
    `${serviceKey(service)} ${service.vip} ${service.status?.mux}`.toLowerCase().includes(filter));
  const rows = matching.filter((service, i) => i < MAX_ROWS || serviceKey(service) === chosen)
    .map((service) => (serviceKey(service) === chosen
      ? [serviceRow(service, true), serviceDetail(service)] : serviceRow(service, false)));

  show(byId("services"),
    rows.length
      ? html("table", {}, headings("Name", "VIP", "Place", "Backends", "State"),
          html("tbody", {}, rows))
      : note(filter ? "No service matches." : "No services yet. Create one with tutti apply."),
    matching.length > rows.length &&
      note(`${number(matching.length - rows.length)} more: narrow the filter.`),
    site.moreServices && note(`Only the first ${number(site.services.length)} are loaded.`));
}

export function drawMigrations({ migrations }) {
  show(byId("migrations"),
    migrations.length
      ? html("ul", {}, migrations.slice(0, MAX_ROWS).map((move) => html("li", {},
          html("span", { class: "mono" }, move.vip),
          html("span", {}, `${move.from} → ${move.to}`, move.blocked && `: ${move.blocked}`),
          html("span", { class: "badge waiting" }, move.step))))
      : note("No VIP is moving."));
}

function timeOf(text) {
  const time = new Date(text);
  const today = time.toDateString() === new Date().toDateString();
  return html("time", { datetime: text, title: text }, today
    ? time.toLocaleTimeString("en-GB")
    : time.toLocaleDateString("en-GB", { day: "numeric", month: "short" }));
}

// The controller's own events are whole sentences. A change that somebody made has only details.
function eventText({ author, kind, subject, message }) {
  if (author === "controller" && message) return html("span", { title: kind }, message);
  return html("span", {}, html("b", {}, subject), ` ${kind.replaceAll("-", " ")}`,
    message && `: ${message}`, html("span", { class: "faint" }, ` by ${author}`));
}

export function drawEvents({ events }) {
  show(byId("events"),
    events.length
      ? html("ul", {}, events.map((event) => html("li", {}, timeOf(event.time),
          eventText(event))))
      : note("Nothing has happened yet."));
}

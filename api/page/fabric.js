// The fabric. The browser lays out the switches, and the links are then drawn between them.

import { bitRate, byId, classes, groupBy, html, number, percent, serviceKey, show, svg }
  from "./dom.js";

const MAX_DETAILED_SWITCHES = 100; // Past this, a switch is a small square.
const MAX_LINKS = 300; // Past this, only the busiest are drawn.
const MAX_CHIPS = 3;
const MAX_SERVERS = 12;
const IDLE_BPS = 1e5; // Routing and health checks stay below this.

const byName = (a, b) => a.name.localeCompare(b.name, "en", { numeric: true });

const isGone = (node) => ["silent", "dead"].includes(node?.state);

function nodeState(node) {
  if (!node) return "absent";
  return node.state === "up" && node.drained ? "drained" : node.state;
}

// A switch reports what it sends on each interface, and an interface that is named after its peer
// gives a link its load. For other links there is the planner's estimate.
export function linkLoads(site) {
  const usage = new Map(site.nodes.filter((node) => !isGone(node)).map((node) =>
    [node.name, node.usage?.links]));
  const planned = new Map((site.placement?.links ?? []).map((link) =>
    [`${link.from} ${link.to}`, link.gbps * 1e9]));
  const sent = (from, to) => Number(usage.get(from)?.[to] ?? planned.get(`${from} ${to}`)) || 0;

  return (site.topology?.links ?? []).map(({ a, b, gbps }) => {
    const bps = Math.max(sent(a, b), sent(b, a));
    return { a, b, bps, share: bps / (gbps * 1e9) };
  }).sort((x, y) => y.share - x.share);
}

const heat = (share) => (share >= 0.8 ? "hot" : share >= 0.5 ? "warm" : "");

function tables(node) {
  return [["tunnel", "tunnel_entries"], ["ECMP", "ecmp_entries"]]
    .filter(([, member]) => node?.budget?.[member])
    .map(([name, member]) =>
      ({ name, used: Number(node.usage?.[member]) || 0, size: node.budget[member] }));
}

function meter({ name, used, size }) {
  const width = used ? Math.max(4, Math.min(100, (100 * used) / size)) : 0;
  return html("span", {
    class: classes("meter", heat(used / size)),
    title: `${number(used)} of ${number(size)} ${name} entries`,
  }, html("i", { style: `width: ${width}%` }));
}

function chips(view, name, limit) {
  const all = [...view.heldBy(name).map((service) => ({ service })),
               ...view.localTo(name).map((service) => ({ service, local: true }))];
  const isChosen = ({ service }) => serviceKey(service) === view.chosen;

  all.sort((a, b) => isChosen(b) - isChosen(a));
  return html("div", { class: "chips" },
    all.slice(0, limit).map((entry) => html("button", {
      class: classes("chip", entry.local && "local", isChosen(entry) && "chosen",
                     view.moving.has(entry.service.vip) && "moving"),
      title: `${serviceKey(entry.service)} at ${entry.service.vip}`,
      "data-service": serviceKey(entry.service),
    }, entry.service.name)),
    all.length > limit && html("span", { class: "faint" }, `+${number(all.length - limit)}`));
}

function serverMark(view, node) {
  const state = nodeState(node);
  return html("span", {
    class: classes("server", state, view.chosenHosts.has(node.name) && "chosen"),
    title: [node.name, node.address, state, node.problem].filter(Boolean).join(" · "),
  }, { smux: "SMux", l7: "L7" }[node.role]);
}

function servers(view, rack) {
  const rank = (node) => (node.state === "up") + (node.role === "host") * 0.5;
  const all = view.inRack(rack);
  const shown = all.length > MAX_SERVERS ? [...all].sort((a, b) => rank(a) - rank(b)) : all;

  return html("div", { class: "servers" },
    shown.slice(0, MAX_SERVERS).map((node) => serverMark(view, node)),
    all.length > MAX_SERVERS && html("span", { class: "faint" }, `+${all.length - MAX_SERVERS}`));
}

function switchBox(view, { name, tier }) {
  const node = view.nodes.get(name);
  const state = nodeState(node);
  const services = [...view.heldBy(name), ...view.localTo(name)];
  const attributes = {
    class: classes("switch", state, services.length && "holder",
                   services.some((service) => serviceKey(service) === view.chosen) && "chosen"),
    title: [name, node ? state : "no agent", node?.problem, `${services.length} services`,
            ...tables(node).map((table) => `${table.name} ${table.used}/${table.size}`)]
      .filter(Boolean).join(" · "),
    "data-switch": name,
  };

  if (view.compact) return html("div", attributes);
  return html("div", { class: "slot" },
    html("div", attributes,
      html("b", {}, name),
      node && state !== "up" && html("em", {}, state),
      html("div", { class: "meters" }, tables(node).map(meter)),
      chips(view, name, MAX_CHIPS)),
    tier === "tor" && servers(view, name));
}

function softwareMuxes(view) {
  const outside = view.inRack("");
  return html("div", { class: "software" },
    html("b", {}, "On the SMuxes"),
    view.heldBy("smux").length ? chips(view, "smux", 12) : html("span", { class: "faint" }, "none"),
    outside.length > 0 && [html("b", { class: "apart" }, "Outside any rack"), servers(view, "")]);
}

function drawSwitches(view, switches) {
  const inTier = (members, tier) => html("div", { class: `tier ${tier}` },
    members.filter((member) => member.tier === tier).map((member) => switchBox(view, member)));
  const inPod = groupBy(switches.filter(({ tier }) => tier !== "core"), ({ pod }) => pod ?? 0);
  const pods = [...new Set(switches.map(({ pod }) => pod ?? 0))].filter((pod) => inPod(pod).length);

  byId("fabric").className = view.compact ? "compact" : "";
  show(byId("switches"),
    switches.some(({ tier }) => tier === "core") && inTier(switches, "core"),
    switches.length > 0 && html("div", { class: "pods" }, pods.sort((a, b) => a - b).map((pod) =>
      html("div", { class: "pod" }, inTier(inPod(pod), "agg"), inTier(inPod(pod), "tor"),
        html("span", { class: "label" }, `Pod ${pod}`)))),
    softwareMuxes(view));
}

function drawLinks(view, links) {
  const origin = byId("fabric").getBoundingClientRect();
  const boxes = new Map([...document.querySelectorAll("[data-switch]")].map((box) =>
    [box.dataset.switch, box.getBoundingClientRect()]));
  const busiest = links.reduce((most, link) => Math.max(most, link.bps), IDLE_BPS);
  const isDead = (name) => isGone(view.nodes.get(name));
  const shown = links.length > MAX_LINKS
    ? links.filter((link) => link.bps >= IDLE_BPS).slice(0, MAX_LINKS / 10) : links;

  show(byId("links"), shown.filter(({ a, b }) => boxes.has(a) && boxes.has(b)).map((link) => {
    const [upper, lower] = [boxes.get(link.a), boxes.get(link.b)].sort((p, q) => p.top - q.top);
    const [x1, x2] = [upper, lower].map((box) => box.left + box.width / 2 - origin.left);
    const [y1, y2] = [upper.bottom - origin.top, lower.top - origin.top];
    const bend = (y2 - y1) * 0.45;

    return svg("path", {
      d: `M${x1} ${y1}C${x1} ${y1 + bend} ${x2} ${y2 - bend} ${x2} ${y2}`,
      class: isDead(link.a) || isDead(link.b)
        ? "dead" : classes(link.bps >= IDLE_BPS && "busy", heat(link.share)),
      "stroke-width": (link.bps < IDLE_BPS ? 1 : 1.2 + (3.3 * link.bps) / busiest).toFixed(1),
    }, svg("title", {}, `${link.a} – ${link.b}: ${bitRate(link.bps)}, ${percent(link.share)}`));
  }).reverse());
}

export function drawFabric(site, chosen) {
  const switches = [...(site.topology?.switches ?? [])].sort(byName);
  const racks = new Set(switches.map(({ name }) => name));
  const status = site.services.find((service) => serviceKey(service) === chosen)?.status;
  const members = [...(status?.backends ?? []), ...(status?.instances ?? [])];
  const view = {
    chosen,
    chosenHosts: new Set(members.map(({ host }) => host)),
    compact: switches.length > MAX_DETAILED_SWITCHES,
    nodes: new Map(site.nodes.map((node) => [node.name, node])),
    moving: new Set(site.migrations.map(({ vip }) => vip)),
    heldBy: groupBy(site.services, (service) => service.status?.mux),
    localTo: groupBy(site.services, (service) => service.status?.local ?? []),
    inRack: groupBy(site.nodes.filter(({ role }) => role !== "switch"),
                    ({ rack }) => (racks.has(rack) ? rack : "")),
  };

  drawSwitches(view, switches);
  drawLinks(view, linkLoads(site));
}

"use strict";
// Whatever comes from the daemon goes into the page as text nodes, and never as markup.

const SECONDS = 180, SHORTEST_SPAN = 30, BITS = 4000;
const COLOURS = ["#3b82d6", "#e8853a", "#3aa876", "#b866c9", "#d9b52b", "#e0607e", "#3fb8c4", "#8d7a66"];
const OTHERS = "#8b949e", PROTOCOL = "#c3c9d1", REPAIRS = "#b3261e";
const MOST_CARDS = 6;  // of neighbours; the others have a row each, until they are clicked
const SHAPES = new Set(["svg", "line", "path", "text", "circle"]);
const LIMITS = new Map([["demand", "its demand"], ["maximum", "its maximum"], ["group", "its group"]]);
let run = "", moments = [], latest = null, heard = null, opened = new Map();

function make(tag, attributes, ...children) {
  const element = SHAPES.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}

const figure = (value) => String(Number(value.toPrecision(3)));
const milliseconds = (seconds) => `${(seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0)} ms`;
const percent = (share) => `${(100 * share).toFixed(share < 0.1 ? 1 : 0)}%`;
const nameOf = (flow) => flow.name || `${flow.source}>${flow.destination}`;

function titleOf(link) {
  const [sender, receiver] = link.split(">");
  return receiver === "*" ? `${sender}'s uplink` : sender === "*" ? `${receiver}'s downlink` : `link ${link}`;
}

function rate(pps) {
  const bits = pps * BITS;
  const [size, prefix] = [[1e9, "G"], [1e6, "M"], [1e3, "k"]].find(([s]) => bits >= s) ?? [1, ""];
  return `${figure(bits / size)} ${prefix}bit/s`;
}

const sum = (values) => values.reduce((a, b) => a + b, 0);
const totalOf = (use) => use.data_pps + use.protocol_pps + use.repair_pps;

function useOf(pps, { capacity_pps: capacity, lower_bound_pps: bound }) {
  if (!capacity) return rate(pps);
  return bound === null ? `${percent(pps / capacity)} of ${rate(capacity)}` : `${rate(pps)} of at least ${rate(bound)}`;
}

// A graph with its newest sample at the right. `layers` are stacked, and `trace` is drawn over them, except where it is null.
function graph(title, width, height, trace, spell, layers = []) {
  const totals = trace.map(() => 0), span = Math.max(trace.length - 1, SHORTEST_SPAN);
  const stacks = layers.map(([, values]) => values.map((value, i) => (totals[i] += value)));
  const most = Math.max(...trace, ...totals, 0), top = most * 1.08 || 1e-9, head = 18;
  const x = (i) => width * (1 - (trace.length - 1 - i) / span);
  const point = (value, i) => `${x(i).toFixed(1)},${(head + (height - head) * (1 - value / top)).toFixed(1)}`;
  const areas = stacks.map((stack, n) =>
    make("path", { d: `M${x(0)},${height}L${stack.map(point).join("L")}L${width},${height}Z`, fill: layers[n][0] }));
  const strokes = trace.map((value, i) => value === null ? "" : (trace[i - 1] == null ? "M" : "L") + point(value, i));
  return make("svg", { viewBox: `0 0 ${width} ${height + 4}`, role: "img", "aria-label": title },
    ...areas.reverse(),
    make("line", { class: "rule", x1: 0, x2: width, y1: height, y2: height }),
    make("path", { class: "trace", d: strokes.join("") }),
    make("text", { x: 0, y: 13 }, `${title}, up to ${spell(most)}`),
    make("text", { x: width, y: 13, "text-anchor": "end" }, layers.length ? `last ${span} s` : spell(trace.at(-1) ?? 0)));
}

function graphs(name, samples, width, layers) {
  const column = (key) => samples.map((sample) => sample[key]);
  return [graph(`Rate and capacity${name}`, width, 130, column("capacity"), rate, layers),
    graph("Price", width, 48, column("price"), figure),
    ...(samples.some((s) => s.wait !== null) ? [graph("Queue plus delay", width, 48, column("wait"), milliseconds)] : [])];
}

function health(line) {
  return `delay ${milliseconds(line.line_delay_seconds)} · round trip `
    + `${milliseconds(line.round_trip_seconds)} · loss ${percent(line.loss)}`
    + (line.repair_pps ? `, ${percent(line.loss_after_repair)} after repair` : "");
}

function lineNotes(link) {
  const stated = link.stated_capacity_pps ? ` · stated ${rate(link.stated_capacity_pps)}` : "";
  const kind = link.direct ? "Direct line" : link.transport === "tcp" ? "Line over TCP" : "Line";
  if (!link.lines.length) return link.up ? [make("p", { class: "quiet" }, `${kind}: ${health(link)}${stated}`)] : [];
  return link.lines.map((line, n) => make("p", { class: line.up ? "quiet" : "down" },
    `Line ${n + 1}: ` + (!line.up ? "down" : line.standby ? "on standby" : `${useOf(line.rate_pps, line)} · ${health(line)}`)));
}

function swatchOf(colour) {
  const swatch = make("span", { class: "swatch" });
  swatch.style.background = colour;
  return swatch;
}

function connectionOf({ protocol, port, far_address: far, far_port: farPort }) {
  return farPort === null ? `${protocol} with ${far}` : `${protocol} ${port} with ${far.includes(":") ? `[${far}]` : far}:${farPort}`;
}

// Its rows that have a colour add up to the link's rate.
function partsTable(use, flows, colours) {
  const share = (pps) => use.capacity_pps && use.lower_bound_pps === null ? percent(pps / use.capacity_pps) : "";
  const row = (kind, pps, ...what) => make("tr", { class: kind },
    make("td", { class: "figure" }, rate(pps)), make("td", { class: "figure" }, share(pps)), make("td", {}, ...what));
  const part = (colour, pps, name, note) =>
    row("part", pps, swatchOf(colour), name, make("span", { class: "quiet" }, ` ${note}`));
  const flowRows = (flow) => {
    const notes = [`${flow.source} → ${flow.destination}`, flow.group && `group ${flow.group}`,
      flow.weight && `weight ${flow.weight}`, `held by ${LIMITS.get(flow.limit) ?? titleOf(flow.limit)}`];
    const paths = flow.paths.flatMap((path) => path.nodes).length > 2 ? flow.paths : [];
    const left = 1 - sum(flow.hosts.map((host) => host.fraction));
    return [part(colours.get(nameOf(flow)) ?? OTHERS, flow.rate_pps, flow.name, notes.filter(Boolean).join(" · ")),
      ...paths.map((path) => make("tr", { class: "host quiet" }, make("td", { colspan: 2 }), make("td", {},
        `Path ${path.nodes.join(" → ")}: ${rate(path.rate_pps)} · price ${figure(path.price)}`))),
      ...flow.hosts.flatMap((host) => [row("host", host.rate_pps, host.address),
        ...host.connections.map((each) => row("connection quiet", each.rate_pps, connectionOf(each)))]),
      ...(flow.hosts.length && left > 0.01 ? [row("host quiet", left * flow.rate_pps, "other hosts")] : [])];
  };
  const more = use.flows - flows.length, morePps = Math.max(use.data_pps - sum(flows.map((flow) => flow.rate_pps)), 0);
  return make("table", {},
    make("tr", {}, make("th", { class: "figure" }, "rate"), make("th", { class: "figure" }, "use"), make("th", {}, "flow")),
    ...flows.flatMap(flowRows),
    ...(more > 0 ? [part(OTHERS, morePps, `${more} more flow${more > 1 ? "s" : ""}`, "")] : []),
    part(PROTOCOL, use.protocol_pps, "protocol", "probes, echoes, acks and hellos"),
    ...(use.repair_pps ? [part(REPAIRS, use.repair_pps, "repairs", "")] : []));
}

// A second without a sample had next to no traffic.
function samplesOf(name) {
  return moments.map(([, all]) => {
    const [capacity, price, wait, data, protocol, repairs, rates] = all[name] ?? [null, 0, null, 0, 0, 0, {}];
    return { capacity, price, wait, data, protocol, repairs, rates: new Map(Object.entries(rates)) };
  });
}

function linkHalf(use, link, width) {
  const samples = samplesOf(use.link), flows = [...latest.flows, ...latest.inbound].filter((flow) => flow.link === use.link);
  const volumes = new Map();
  for (const { rates } of samples) for (const [k, v] of rates) volumes.set(k, (volumes.get(k) ?? 0) + v);
  const busiest = new Set([...volumes].sort((a, b) => b[1] - a[1]).slice(0, COLOURS.length).map(([k]) => k));
  const names = [...volumes.keys()].filter((name) => busiest.has(name));  // as they first came
  const colours = new Map(names.map((name, n) => [name, COLOURS[n]]));
  const layers = names.map((name) => [colours.get(name), samples.map((s) => s.rates.get(name) ?? 0)]);
  const others = samples.map((s, i) => Math.max(s.data - sum(layers.map(([, values]) => values[i])), 0));
  layers.push([OTHERS, others], [PROTOCOL, samples.map((s) => s.protocol)], [REPAIRS, samples.map((s) => s.repairs)]);
  // What the graph still shows of flows that the table no longer lists.
  const earlier = names.filter((name) => !flows.some((flow) => nameOf(flow) === name)).map((name) => [colours.get(name), name]);
  if (use.flows <= flows.length && others.some((pps) => pps > 1)) earlier.push([OTHERS, "other flows"]);
  const key = earlier.flatMap(([colour, name]) => [swatchOf(colour), `${name} `]);
  return make("div", {}, ...graphs(` of ${use.link}`, samples, width, layers), partsTable(use, flows, colours),
    ...(key.length ? [make("p", { class: "quiet" }, "Earlier: ", ...key)] : []), ...(link ? lineNotes(link) : []));
}

// What leaves is on the left, and what arrives on the right.
function neighbourCard({ link, uses }, isOpen, width) {
  const head = (use) => `${use.link.replace(">", " → ")}: ${link.up ? useOf(totalOf(use), use) : "down"}`;
  const button = make("button", { class: "pair", "aria-expanded": isOpen, "data-link": link.link },
    ...uses.map((use) => make("span", link.up ? {} : { class: "down" }, head(use))));
  const halves = isOpen ? [make("div", { class: "pair" }, linkHalf(uses[0], link, width), linkHalf(uses[1], null, width))] : [];
  return make("section", isOpen ? {} : { class: "shut" }, button, ...halves);
}

function siteHalf(isLeaving, width) {
  const hosts = new Map();
  for (const host of (isLeaving ? latest.flows : latest.inbound).flatMap((flow) => flow.hosts)) {
    hosts.set(host.address, (hosts.get(host.address) ?? 0) + host.rate_pps);
  }
  const busiest = [...hosts].sort((a, b) => b[1] - a[1]).slice(0, 3).map(([address, pps]) => `${address} ${rate(pps)}`);
  const own = (each) => each.link.startsWith(`${latest.node}>`) === isLeaving;
  return make("div", {},
    make("h2", {}, `${isLeaving ? "Leaving" : "Arriving"}: ${rate(sum(latest.use.filter(own).map(totalOf)))}`),
    make("p", {}, busiest.length ? `Busiest: ${busiest.join(", ")}` : ""),
    ...latest.access.filter((each) => each.capacity_pps && own(each)).flatMap((access) => {
      const samples = samplesOf(`${access.link} ${access.end}`);
      return [make("h3", {}, `${titleOf(access.link)}${access.end && ` at ${access.end}`}: ${useOf(access.rate_pps, access)}`),
        make("p", { class: "quiet" }, `delay ${milliseconds(access.line_delay_seconds)} · `
          + `shared by ${access.lines.length} lines and ${access.flows} flows`),
        ...graphs("", samples, width, [[COLOURS[0], samples.map((s) => s.data)]])];
    }));
}

// Those that have been full of late come first, and then the busiest. The ranks are coarse, so that cards seldom move.
function neighbours() {
  const recent = moments.slice(-SHORTEST_SPAN), uses = new Map(latest.use.map((use) => [use.link, use]));
  return latest.links.map((link) => {
    const names = [link.link, link.link.split(">").reverse().join(">")];
    const samples = names.flatMap((name) => recent.map(([, all]) => all[name] ?? [null, 0, null, 0]));
    const wasFull = samples.some(([capacity, price]) => capacity && price), volume = sum(samples.map((sample) => sample[3]));
    return { link, uses: names.map((name) => uses.get(name)), rank: 100 * wasFull + Math.round(Math.log2(1 + volume)) };
  }).sort((a, b) => b.rank - a.rank);
}

// This node is at the top, and each row is one link further away.
function drawMap({ node, map, undrawn }) {
  const svg = document.getElementById("map"), width = svg.clientWidth, depths = new Map([[node, 0]]);
  for (const [near, far] of map) if (!depths.has(far)) depths.set(far, depths.get(near) + 1);
  const places = new Map(), perRow = Math.max(Math.floor(width / 70), 1);
  let y = 24;
  for (const depth of new Set(depths.values())) {
    const names = [...depths.keys()].filter((name) => depths.get(name) === depth).sort();
    for (; names.length; y += 64) {
      names.splice(0, perRow).forEach((name, n, row) => places.set(name, [width * (n + 0.5) / row.length, y]));
    }
  }
  svg.setAttribute("viewBox", `0 0 ${width} ${y - 44}`);
  svg.replaceChildren(
    ...map.map(([near, far, up]) => {
      const [[x1, y1], [x2, y2]] = [places.get(near), places.get(far)];
      return make("line", { x1, y1, x2, y2, class: up ? "up" : up === null ? "unknown" : "down" });
    }),
    ...[...places].flatMap(([name, [cx, cy]]) => [
      make("circle", { cx, cy, r: 7, class: name === node ? "own" : "other" }),
      make("text", { x: cx, y: cy - 12 }, name)]));
  document.getElementById("undrawn").textContent = undrawn ? `and ${undrawn} more links` : "";
}

function draw() {
  if (!latest) return;
  const cards = document.getElementById("links"), whole = Math.max(cards.clientWidth - 28, 200);
  const width = matchMedia("(min-width: 48rem)").matches ? whole / 2 - 12 : whole, focused = document.activeElement.dataset.link;
  document.title = document.querySelector("h1").textContent = `OFC node ${latest.node}`;
  const all = neighbours(), isOpen = (each, n) => opened.get(each.link.link) ?? (n < MOST_CARDS && (each.rank > 0 || all.length < 3));
  cards.replaceChildren(make("section", { class: "pair" }, siteHalf(true, width), siteHalf(false, width)),
    ...all.map((each, n) => neighbourCard(each, isOpen(each, n), width)));
  [...cards.querySelectorAll("button")].find((button) => button.dataset.link === focused)?.focus({ preventScroll: true });
  drawMap(latest);
  document.getElementById("reach").replaceChildren(...latest.reach.map(({ node, reached, why }) =>
    make("p", {}, `${node}: ${reached}`, make("span", { class: "quiet" }, why && `, as ${why}`))));
}

async function poll() {
  const trouble = document.getElementById("trouble");
  try {
    const options = { headers: { Accept: "application/vnd.ofc+json" }, signal: AbortSignal.timeout(3000) };
    latest = await (await fetch(`?run=${run}&since=${moments.at(-1)?.[0] ?? 0}`, options)).json();
    moments = [...(latest.run === run ? moments : []), ...latest.moments].slice(-SECONDS);
    [run, heard, trouble.hidden] = [latest.run, new Date(), true];
  } catch {
    const since = heard ? ` These figures are from ${heard.toLocaleTimeString()}.` : "";
    [trouble.textContent, trouble.hidden] = [`The daemon does not answer.${since}`, false];
  }
  document.body.classList.toggle("stale", !trouble.hidden);
  setTimeout(poll, 1000);
  draw();
}

addEventListener("resize", draw);
addEventListener("click", ({ target }) => {
  const button = target.closest("button");
  if (button) opened.set(button.dataset.link, button.ariaExpanded !== "true"), draw();
});
poll();

"use strict";
// Whatever comes from the daemon goes into the page as text nodes, and never as markup.

const SECONDS = 180, SHORTEST_SPAN = 30, BITS = 4000;
const COLOURS = ["#3b82d6", "#e8853a", "#3aa876", "#b866c9", "#d9b52b", "#e0607e", "#3fb8c4", "#8d7a66"];
const OTHERS = "#8b949e";
const SHAPES = new Set(["svg", "line", "path", "text", "circle"]);
const LIMITS = new Map([["demand", "its demand"], ["maximum", "its maximum"], ["group", "its group"]]);
let run = "", moments = [], latest = null, heard = null;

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

// A graph with its newest sample at the right. `layers` are stacked, and `trace` is drawn over them.
function graph(title, width, height, trace, spell, layers = []) {
  const totals = trace.map(() => 0), span = Math.max(trace.length - 1, SHORTEST_SPAN);
  const stacks = layers.map(([, values]) => values.map((value, i) => (totals[i] += value)));
  const top = Math.max(...trace, ...totals) * 1.08 || 1e-9, head = 18;
  const x = (i) => width * (1 - (trace.length - 1 - i) / span);
  const y = (value) => head + (height - head) * (1 - value / top);
  const outline = (values) => values.map((v, i) => `${x(i).toFixed(1)},${y(v).toFixed(1)}`).join("L");
  const areas = stacks.map((stack, n) =>
    make("path", { d: `M${x(0)},${height}L${outline(stack)}L${width},${height}Z`, fill: layers[n][0] }));
  return make("svg", { viewBox: `0 0 ${width} ${height + 4}`, role: "img", "aria-label": title },
    ...areas.reverse(),
    make("line", { class: "rule", x1: 0, x2: width, y1: height, y2: height }),
    make("path", { class: "trace", d: `M${outline(trace)}` }),
    make("text", { x: 0, y: 13 }, `${title}, up to ${spell(Math.max(...trace))}`),
    make("text", { x: width, y: 13, "text-anchor": "end" }, layers.length ? `last ${span} s` : spell(trace.at(-1))));
}

function health(line) {
  return `queue ${milliseconds(line.line_delay_seconds)} · round trip `
    + `${milliseconds(line.round_trip_seconds)} · loss ${percent(line.loss)}`
    + (line.repair_pps ? `, ${percent(line.loss_after_repair)} after repair at ${rate(line.repair_pps)}` : "");
}

function lineNotes(link) {
  const stated = link.stated_capacity_pps ? ` · the file says ${rate(link.stated_capacity_pps)}` : "";
  const kind = link.direct ? "Direct line" : link.transport === "tcp" ? "Line over TCP" : "Line";
  if (!link.lines.length) return link.up ? [make("p", { class: "quiet" }, `${kind}: ${health(link)}${stated}`)] : [];
  return link.lines.map((line, n) => make("p", { class: line.up ? "quiet" : "down" },
    `Line ${n + 1}: ` + (!line.up ? "down" : line.standby ? "on standby"
      : `${rate(line.rate_pps)} of ${rate(line.capacity_pps)} · ${health(line)}`)));
}

function flowTable(link, flows, colours) {
  const heads = ["flow", "ends", "group", "weight", "rate", "held back by"];
  const row = (tag, cells) => make("tr", {}, ...cells.map((cell, n) =>
    make(tag, [1, 2, 3].includes(n) ? { class: "wide" } : {}, ...[cell].flat())));
  const rows = flows.flatMap((flow) => {
    const swatch = make("span", { class: "swatch" });
    swatch.style.background = colours.get(nameOf(flow)) ?? OTHERS;
    const paths = flow.paths.flatMap((path) => path.nodes).length > 2 ? flow.paths : [];
    return [row("td", [[swatch, nameOf(flow)], `${flow.source} → ${flow.destination}`, flow.group || "–",
      String(flow.weight ?? "–"), rate(flow.rate_pps), LIMITS.get(flow.limit) ?? titleOf(flow.limit)]),
    ...paths.map((path) => make("tr", { class: "quiet" }, make("td", { colspan: heads.length },
      `Path ${path.nodes.join(" → ")}: ${rate(path.rate_pps)} · price ${figure(path.price)}`)))];
  });
  const more = link.flows - flows.length;
  return [make("table", {}, row("th", heads), ...rows),
    make("p", { class: "quiet" }, more > 0 ? `and ${more} more flows` : "")];
}

function samplesOf(name) {
  return moments.filter(([, all]) => Object.hasOwn(all, name)).map(([, all]) => {
    const [capacity, total, price, delay, rates] = all[name];
    return { capacity, total, price, delay, rates: new Map(Object.entries(rates)) };
  });
}

function accessCard(access, width) {
  const samples = samplesOf(`${access.link} ${access.end}`), column = (key) => samples.map((s) => s[key]);
  const use = `${percent(access.rate_pps / access.capacity_pps)} of ${rate(access.capacity_pps)}`;
  const where = access.end ? `At ${access.end}: ` : "";
  return make("section", {},
    make("h2", {}, `${titleOf(access.link)}: ${use}`),
    make("p", { class: "quiet" }, `${where}queue ${milliseconds(access.line_delay_seconds)} · `
      + `shared by ${access.lines.length} lines and ${access.flows} flows`),
    graph("Capacity", width, 110, column("capacity"), rate, [[COLOURS[0], column("total")]]),
    graph("Price", width, 56, column("price"), figure),
    graph("Delay", width, 56, column("delay"), milliseconds));
}

function linkCard(link, flows, width) {
  const samples = samplesOf(link.link);
  const column = (key) => samples.map((sample) => sample[key]);
  const volumes = new Map();
  for (const { rates } of samples) for (const [k, v] of rates) volumes.set(k, (volumes.get(k) ?? 0) + v);
  const busiest = new Set([...volumes].sort((a, b) => b[1] - a[1]).slice(0, COLOURS.length).map(([k]) => k));
  const names = [...volumes.keys()].filter((name) => busiest.has(name));  // as they first came
  const colours = new Map(names.map((name, n) => [name, COLOURS[n]]));
  const layers = names.map((name) => [colours.get(name), samples.map((s) => s.rates.get(name) ?? 0)]);
  layers.push([OTHERS, samples.map((s, i) => Math.max(layers.reduce((r, [, v]) => r - v[i], s.total), 0))]);
  const use = `${percent(link.rate_pps / link.capacity_pps)} of ${rate(link.capacity_pps)}`;
  return make("section", {},
    make("h2", link.up ? {} : { class: "down" }, `${link.link.replace(">", " → ")}: ${link.up ? use : "down"}`),
    ...lineNotes(link),
    graph("Capacity", width, 170, column("capacity"), rate, layers),
    graph("Price", width, 56, column("price"), figure),
    graph("Delay", width, 56, column("delay"), milliseconds),
    ...(flows.length ? flowTable(link, flows, colours) : []));
}

// This node is at the top, and each row is one link further away.
function drawMap({ node, map, undrawn }) {
  const svg = document.getElementById("map"), width = svg.clientWidth, depths = new Map([[node, 0]]);
  for (const [near, far] of map) if (!depths.has(far)) depths.set(far, depths.get(near) + 1);
  const places = new Map(), perRow = Math.max(Math.floor(width / 70), 1);
  let y = 24;
  for (const depth of new Set(depths.values())) {
    const names = [...depths.keys()].filter((name) => depths.get(name) === depth);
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
  const cards = document.getElementById("links"), width = Math.max(cards.clientWidth - 28, 200);
  document.title = document.querySelector("h1").textContent = `OFC node ${latest.node}`;
  const links = [...latest.links].sort((a, b) => (b.flows > 0) - (a.flows > 0));
  const access = latest.access.filter((each) => each.capacity_pps).map((each) => accessCard(each, width));
  cards.replaceChildren(...access, ...links.map((link) =>
    linkCard(link, latest.flows.filter((flow) => flow.link === link.link), width)));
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
poll();

// The feeder's map: the network is drawn once, and the marks above it at every tick.

import { byId, load, svg } from "./common.js";

const BORDER = 20;
let map = null;
let ticks = null;
let model = null;

// A point is a line of no length, whose round cap keeps its size at any scale.
function stroke(className, name, [x1, y1], [x2, y2] = [x1, y1]) {
  const line = svg("line", { class: className, x1, y1, x2, y2 });
  line.append(svg("title", {}, name));
  return line;
}

function fill(id, strokes) {
  byId(id).replaceChildren();
  for (const line of strokes) byId(id).append(line);
}

function drawNetwork() {
  const box = [-BORDER, -BORDER, map.width + 2 * BORDER, map.height + 2 * BORDER];
  byId("map").setAttribute("viewBox", box.join(" "));
  fill("network", [
    ...map.branches.map(({ name, trunk, from, to }) => stroke(trunk ? "trunk" : "", name, from, to)),
    ...map.meters.map(({ name, at }) => stroke("meter", name, at)),
    stroke("source", "source", map.source),
  ]);
}

export async function drawMap(state) {
  // A server that has restarted or reloaded may have another model, in which the marks' indices differ.
  if (!map || state.ticks < ticks || state.model !== model) {
    map = await load("map.json").catch(() => null);
    if (!map) return;
    drawNetwork();
  }
  ({ ticks, model } = state);
  const onMeter = (n, kind) => map.meters[n] && stroke(kind, map.meters[n].name, map.meters[n].at);
  const onBranch = (n, kind, { name, from, to } = map.branches[n] ?? {}) => from && stroke(kind, name, from, to);
  const marks = [
    ...state.restricted_meters.map((n) => onMeter(n, "held")),
    ...Object.entries(state.marks.branches).map(([n, level]) => onBranch(n, level)),
    ...Object.entries(state.marks.meters).map(([n, level]) => onMeter(n, level)),
  ];
  fill("marks", marks.filter(Boolean));
}

// A line chart of the recent past.

import { byId, number, svg } from "./common.js";

const EDGE = { left: 52, right: 14, top: 8, bottom: 22 };
const GAP_S = 5;
// A chart of up to this many pixels has room to name the unit of time only once.
const NARROW = 380;

// Round values that span low to high.
function scale(low, high, whole) {
  const span = high - low || Math.abs(high) / 10 || 1;
  const power = 10 ** Math.floor(Math.log10(span / 4));
  const step = Math.max([1, 2, 5, 10].find((m) => m * power >= span / 4) * power, whole ? 1 : 0);
  const first = Math.floor(low / step + 1e-9);
  const steps = Math.max(Math.ceil(high / step - 1e-9) - first, 1);
  return {
    marks: Array.from({ length: steps + 1 }, (_, n) => (first + n) * step || 0),
    digits: Math.max(0, -Math.floor(Math.log10(step) + 1e-9)),
  };
}

// Unknown values and missed ticks leave a gap.
function trace(ages, values, spanS, x, y) {
  let path = "";
  ages.forEach((age, n) => {
    if (age > spanS || values[n] === null) return;
    const joined = path && values[n - 1] !== null && ages[n - 1] - age <= GAP_S;
    const point = `${x(age).toFixed(1)} ${y(values[n]).toFixed(1)}`;
    path += joined ? `L${point}` : `M${point}h0`;
  });
  return path;
}

// Each of `series` is [tone, values], with a value for each of `ages`, in seconds before now.
export function chart(id, ages, series, { spanS = 600, limits = [], counts = false } = {}) {
  const node = byId(id);
  const { width, height } = node.getBoundingClientRect();
  const shown = series.flatMap(([, all]) => all.filter((v, n) => v !== null && ages[n] <= spanS));
  if (!shown.length) {
    const middle = { x: width / 2, y: height / 2, "text-anchor": "middle" };
    node.replaceChildren(svg("text", middle, "No data"));
    return;
  }
  const covered = [...shown, ...limits, ...(counts ? [0] : [])];
  const { marks, digits } = scale(Math.min(...covered), Math.max(...covered), counts);
  const [left, right, bottom] = [EDGE.left, width - EDGE.right, height - EDGE.bottom];
  const x = (age) => right - ((right - left) * age) / spanS;
  const y = (value) => bottom - ((bottom - EDGE.top) * (value - marks[0])) / (marks.at(-1) - marks[0]);
  const level = (value, kind) => svg("line", { class: kind, x1: left, x2: right, y1: y(value), y2: y(value) });
  const parts = marks.flatMap((mark) => [
    level(mark, "rule"),
    svg("text", { x: left - 8, y: y(mark) + 4, "text-anchor": "end" }, number(mark, digits)),
  ]);
  for (let n = 0; n <= 5; n++) {
    const age = (spanS * n) / 5;
    const place = { x: x(age), y: height - 4, "text-anchor": "middle" };
    const unit = n === 5 || width > NARROW ? " min" : "";
    parts.push(svg("text", place, n ? `−${age / 60}${unit}` : "now"));
  }
  parts.push(...limits.map((limit) => level(limit, "limit")));
  for (const [tone, values] of series) {
    parts.push(svg("path", { class: `tone-${tone}`, d: trace(ages, values, spanS, x, y) }));
  }
  node.replaceChildren(...parts);
}

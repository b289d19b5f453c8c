import { chart } from "./chart.js";
import { byId, follow, list, number, percent, table, tile } from "./common.js";
import { drawMap } from "./map.js";

const KINDS = {
  undervoltage: "Low voltage",
  overvoltage: "High voltage",
  line: "Line current",
  transformer: "Transformer",
};
const HOLDS = {
  "no-on": "May not be switched on",
  "no-off": "May not be switched off",
  blocked: "May not be switched",
  switched: "Switched by the operator",
};

const amount = (kind, value) => (kind.endsWith("voltage") ? number(value, 4, "p.u.") : percent(value));

function source({ kind, measured, sigma, age_s }) {
  const age = age_s < 120 ? `${number(age_s)} s` : `${number(age_s / 60)} min`;
  if (measured) return `measured ${age} ago`;
  return `estimate ± ${amount(kind, 2 * sigma)}, ${age_s === null ? "never read" : `read ${age} ago`}`;
}

function drawTiles(state) {
  const tiles = { low: "undervoltage", high: "overvoltage", line: "line", transformer: "transformer" };
  for (const [id, kind] of Object.entries(tiles)) {
    const worst = state.margins.find((row) => row.kind === kind);
    const mean = `mean of ${Math.ceil(state.transformer_mean_s / 60)} min`;
    const note = kind === "transformer" ? mean : worst && `limit ${amount(kind, worst.limit)}`;
    if (worst) tile(id, amount(kind, worst.value), `${worst.measured ? "measured" : "estimate"} · ${note}`, worst.level);
    else tile(id, "–", state.blind ? "no fresh measurements" : "none has a rating");
  }
  const alarms = ["no alarms", "1 alarm"][state.alarms.length] ?? `${state.alarms.length} alarms`;
  tile("lease", state.leased ? "Permitted" : "Suspended", alarms, state.leased ? "good" : "broken");
  tile("restricted", number(state.restricted), `of ${number(state.devices)}`);
}

function drawMargins({ margins }) {
  const rows = margins.map((row) => [
    KINDS[row.kind],
    row.element,
    amount(row.kind, row.value),
    [amount(row.kind, row.margin), row.level],
    source(row),
  ]);
  table("margins", rows, "No fresh measurements.");
}

function drawRestrictions({ restrictions, causes }) {
  const wanted = byId("search").value.trim().toLowerCase();
  const rows = restrictions
    .map(({ device, meter, hold, cause }) => [device, meter ?? "–", HOLDS[hold], cause])
    .filter((cells) => cells.join(" ").toLowerCase().includes(wanted));
  table("restrictions", rows, restrictions.length ? "Nothing matches." : "Nobody is restricted.");
  const notes = causes.slice(0, 3).map(([cause, count]) => `${number(count)} for ${cause}`);
  const total = causes.reduce((sum, [, count]) => sum + count, 0);
  if (total > restrictions.length) notes.push(`the first ${restrictions.length} are listed`);
  byId("causes").textContent = notes.join(" · ");
}

function drawCharts({ history, min_allowed_pu, max_allowed_pu }) {
  const { age_s, min_voltage_pu, max_voltage_pu, max_line_loading, restricted } = history;
  const limits = [min_allowed_pu, max_allowed_pu].filter((limit) => limit !== null);
  const loading = max_line_loading.map((share) => (share === null ? null : 100 * share));
  chart("voltages", age_s, [["blue", min_voltage_pu], ["blue", max_voltage_pu]], { limits });
  chart("loading", age_s, [["blue", loading]], { limits: [100] });
  chart("holds", age_s, [["held", restricted]], { counts: true });
}

follow(async (state) => {
  byId("subtitle").textContent = `feeder ${state.feeder} · safety ${state.safety}`;
  list("alarms", state.alarms);
  drawTiles(state);
  drawMargins(state);
  drawRestrictions(state);
  drawCharts(state);
  await drawMap(state);
});

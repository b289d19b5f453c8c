import { chart } from "./chart.js";
import { byId, follow, headline, list, number, percent, table, tile } from "./common.js";
import { drawMap } from "./map.js";

const KINDS = {
  undervoltage: "Low voltage",
  overvoltage: "High voltage",
  line: "Line current",
  transformer: "Transformer",
};
const HOLDS = { "no-on": "May not start", "no-off": "May not stop", blocked: "Blocked both ways" };
const NAMED = 8;
const BY_ORDER =
  "Leases go to each device in an order of its own, because an excluded home's thermostat has not reported its " +
  "exclusion: it is offline, or its firmware is older than version 4. That keeps the home out of peak events.";

const amount = (kind, value) => (kind.endsWith("voltage") ? number(value, 4, "p.u.") : percent(value));
const sentence = (text) => (text.endsWith(".") ? text : `${text}.`);
const counted = (count, one, many) => `${number(count)} ${count === 1 ? one : many}`;

// How the present value is known. A transformer's mean is of such values.
function source({ kind, measured, sigma, age_s }) {
  const age = age_s < 120 ? `${number(age_s)} s` : `${number(age_s / 60)} min`;
  if (measured) return `measured ${age} ago`;
  return `estimate ± ${amount(kind, 2 * sigma)}, ${age_s === null ? "never read" : `read ${age} ago`}`;
}

function meanSpan({ transformer_mean_s }) {
  const minutes = Math.ceil(transformer_mean_s / 60);
  return minutes >= 59 ? "hourly mean" : `${minutes} min mean`;
}

function reading(state, { kind, value, now }) {
  if (kind !== "transformer") return amount(kind, value);
  return `${percent(now)} now, ${meanSpan(state)} ${percent(value)}`;
}

function drawHeadline(state) {
  const { tightest, broken_limits: broken, standing_limits: standing } = state;
  if (state.blind) {
    return headline("The limits cannot be checked", sentence(`Cause: ${state.blind_cause ?? "no fresh measurements"}`), "broken");
  }
  if (!tightest) return headline("No limit is known", "The feeder's model has no meter and no rating.", "near");
  const { kind, element, limit, margin } = tightest;
  const bound = `${kind === "transformer" ? "a limit on the hourly mean" : "a limit"} of ${amount(kind, limit)}`;
  const facts = `${KINDS[kind].toLowerCase()} at ${element}, ${reading(state, tightest)}, against ${bound}`;
  if (broken) {
    const which = standing < broken ? `${counted(standing, "is", "are")}` : broken === 1 ? "It is" : "All are";
    const anyway = standing ? ` ${which} broken with no control too.` : "";
    const worst = standing && standing < broken ? "Worst of the others" : "Worst";
    const text = `${counted(broken, "limit is", "limits are")} broken`;
    return headline(text, sentence(`${anyway} ${worst}: ${facts}`.trim()), standing < broken ? "broken" : "near");
  }
  if (kind === "transformer" && (tightest.now > limit || margin < 0)) {
    return headline("All limits hold so far, but a transformer is overloaded", `Tightest: ${facts}.`, "near");
  }
  const level = tightest.level === "clear" ? "good" : "near";
  headline("All limits hold", sentence(`Tightest: ${facts}, with headroom of ${amount(kind, margin)}`), level);
}

function withElements({ message, elements, element_count }) {
  const unnamed = elements.length && !message.includes(elements[0]);
  const more = element_count > NAMED ? ` and ${number(element_count - NAMED)} more` : "";
  return unnamed ? `${message} Elements: ${elements.slice(0, NAMED).join(", ")}${more}.` : message;
}

function drawNotices({ alarm_details, notes, leases_by_order }) {
  list("alarms", alarm_details.map(withElements));
  list("notes", [...notes.map(withElements), ...(leases_by_order ? [BY_ORDER] : [])]);
}

function drawLease({ leased, leased_devices: holding }) {
  const note = holding === null ? "" : `${counted(holding, "device holds", "devices hold")} a lease`;
  if (!leased) tile("lease", "Suspended", note, "broken");
  else if (holding === 0) tile("lease", "No leases", "permitted, but no device reports a lease", "near");
  else tile("lease", "Permitted", note);
}

// A transformer's limit binds its mean, so the tile gives the highest mean beside the highest load.
function drawTransformers(state) {
  const levels = state.margins.filter((row) => row.kind === "transformer").map((row) => row.level);
  const level = ["broken", "near"].find((one) => levels.includes(one));
  const note = `now · highest ${meanSpan(state)} ${percent(state.max_transformer_loading)}`;
  tile("transformer", percent(state.max_transformer_loading_now), note, level);
}

function drawTiles(state) {
  const tiles = { low: "undervoltage", high: "overvoltage", line: "line", transformer: "transformer" };
  for (const [id, kind] of Object.entries(tiles)) {
    const worst = state.margins.find((row) => row.kind === kind);
    if (!worst) tile(id, "–", state.blind ? "not known" : "none has a rating");
    else if (kind === "transformer") drawTransformers(state);
    else tile(id, amount(kind, worst.value), `${worst.measured ? "measured" : "estimate"} · limit ${amount(kind, worst.limit)}`, worst.level);
  }
  drawLease(state);
  if (state.devices) tile("restricted", number(state.restricted), `of ${number(state.devices)} reporting`);
  else tile("restricted", "–", "no device is reporting");
}

function headroom({ kind, margin, standing }) {
  const lines = [amount(kind, margin), kind === "transformer" && "on the mean", standing && "with no control too"];
  return lines.filter(Boolean).join("\n");
}

function drawMargins(state) {
  const rows = state.margins.map((row) => [
    KINDS[row.kind],
    row.element,
    [reading(state, row).replace(", ", "\n"), "lines"],
    [headroom(row), `lines ${row.level}`],
    [source(row).replace(", ", "\n"), "lines soft"],
  ]);
  table("margins", rows, "Not known.");
}

function explained(limit) {
  if (!limit) return "";
  const [value, bound, headroom] = [limit.value, limit.bound, limit.headroom].map((one) => amount(limit.kind, one));
  return `${KINDS[limit.kind]}: ${value}, bound ${bound}, headroom ${headroom}`;
}

function drawRestrictions({ restrictions, causes }) {
  const wanted = byId("search").value.trim().toLowerCase();
  const rows = restrictions
    .map(({ device, meter, hold, cause, limit }) => [device, meter ?? "–", HOLDS[hold], cause, explained(limit)])
    .filter((cells) => cells.join(" ").toLowerCase().includes(wanted));
  table("restrictions", rows, restrictions.length ? "Nothing matches." : "Nobody is restricted.");
  const notes = causes.slice(0, 3).map(([cause, count]) => `${cause} (${number(count)})`);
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
  drawHeadline(state);
  drawNotices(state);
  drawTiles(state);
  drawMargins(state);
  drawRestrictions(state);
  drawCharts(state);
  await drawMap(state);
});

// The roster of homes. The server searches and pages it, so a large fleet costs the browser nothing.

import { byId, load, number, table } from "./common.js";

const PAGE = 25;
const REFRESH_MS = 4000;
const STATES = {
  ok: ["OK", "good"],
  offline: ["offline", "near"],
  faulty: ["faulty", "broken"],
  opted_out: ["opted out", ""],
  excluded: ["excluded", ""],
  set_aside: ["set aside", "broken"],
};

let offset = 0;
let asked = 0;

function query() {
  return new URLSearchParams({ search: byId("roster-search").value, state: byId("roster-state").value });
}

function row([home, place, deviceClass, firmware, lastReport, state, reason]) {
  const states = state.split(" ").map((name) => STATES[name] ?? [name, ""]);
  const level = ["broken", "near", "good"].find((one) => states.some(([, tone]) => tone === one)) ?? "";
  const when = lastReport && new Date(lastReport).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "medium" });
  const words = states.map(([name]) => name).join(", ");
  return [home, place || "–", deviceClass || "–", firmware || "–", [when || "–", "whole"], [words, level], reason];
}

async function refresh() {
  const turn = ++asked;
  const found = await load(`roster.json?${query()}&offset=${offset}&limit=${PAGE}`).catch(() => null);
  if (!found || turn !== asked) return;
  if (offset && offset >= found.matching) {
    offset = 0;
    return refresh();
  }
  byId("roster-place").textContent = found.columns[1] === "meter" ? "Meter" : "Feeder";
  table("roster-rows", found.rows.map(row), found.homes ? "No home matches." : "No home has reported yet.");
  const counts = Object.entries(found.counts).filter(([, count]) => count);
  byId("roster-counts").textContent = counts.map(([name, count]) => `${number(count)} ${STATES[name][0]}`).join(" · ");
  const last = offset + found.rows.length;
  byId("roster-range").textContent = last ? `${number(offset + 1)} to ${number(last)} of ${number(found.matching)}` : "";
  byId("roster-back").disabled = !offset;
  byId("roster-next").disabled = last >= found.matching;
  byId("roster-csv").href = `roster.csv?${query()}`;
}

function move(to) {
  offset = Math.max(to, 0);
  refresh();
}

// A party that may not see single homes has no roster, and never calls this.
export function showRoster() {
  if (!byId("roster").hidden) return;
  byId("roster").hidden = false;
  for (const id of ["roster-search", "roster-state"]) byId(id).addEventListener("input", () => move(0));
  byId("roster-back").addEventListener("click", () => move(offset - PAGE));
  byId("roster-next").addEventListener("click", () => move(offset + PAGE));
  refresh();
  setInterval(() => document.hidden || refresh(), REFRESH_MS);
}

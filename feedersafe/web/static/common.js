// What both pages share. Text from the server only ever goes into textContent, never into markup.

const POLL_MS = 1000;
const PATIENCE_MS = 5000;
const LATE_S = 4;
const STALE_S = { weather: 3 * 3600, reports: 70, other: 10 };

export const byId = (id) => document.getElementById(id);

export function html(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

export function svg(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

export function number(value, digits = 0, unit = "") {
  if (value === null) return "–";
  const places = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  return value.toLocaleString("en-US", places).replace("-", "−") + (unit && ` ${unit}`);
}

export const percent = (share, digits = 1) => number(share === null ? null : 100 * share, digits, "%");

export function tile(id, value, note, level = "") {
  Object.assign(byId(id).querySelector("strong"), { textContent: value, className: level });
  byId(id).querySelector("span").textContent = note;
}

// The one sentence at the top of the page. `level` is "good", "near" or "broken".
export function headline(text, detail, level) {
  const node = byId("headline");
  node.className = level;
  for (const [tag, wanted] of [["strong", text], ["span", detail]]) {
    if (node.querySelector(tag).textContent !== wanted) node.querySelector(tag).textContent = wanted;
  }
}

// Unchanged content is left alone, so that a selection survives and a screen reader is not told twice.
function replace(parent, children) {
  const next = parent.cloneNode();
  next.append(...children);
  if (!next.isEqualNode(parent)) parent.replaceChildren(...next.childNodes);
}

export function list(id, texts) {
  replace(byId(id), texts.map((text) => html("li", text)));
}

// A cell is text, or [text, class]. It carries its column's heading, which a stacked table shows.
export function table(id, rows, whenEmpty) {
  const headings = [...byId(id).closest("table").querySelectorAll("th")].map((th) => th.textContent);
  const lines = (rows.length ? rows : [[[whenEmpty, "soft"]]]).map((cells) => {
    const line = html("tr");
    line.append(...cells.map((cell) => html("td", ...[cell].flat())));
    if (rows.length) [...line.children].forEach((cell, n) => (cell.dataset.heading = headings[n] ?? ""));
    else line.firstChild.colSpan = 9;
    return line;
  });
  replace(byId(id), lines);
}

export async function load(name) {
  const response = await fetch(name, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`${name}: ${response.status}`);
  return response.json();
}

function showStatus(text, level, problems) {
  Object.assign(byId("status"), { textContent: text, className: level });
  list("problems", problems);
}

function ago(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s ago`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min ago` : `${Math.round(seconds / 3600)} h ago`;
}

// The server's time, in the reader's zone, and how old each kind of data is.
function showTimes(state, sinceS) {
  const now = new Date(1000 * (state.time + sinceS));
  const style = { dateStyle: "medium", timeStyle: "long" };
  Object.assign(byId("clock"), { textContent: now.toLocaleString("en-GB", style), dateTime: now.toISOString() });
  const ages = Object.entries(state.ages_s).sort();
  if (state.tick !== null) ages.unshift(["last tick", state.idle_s]);
  const parts = ages.map(([name, ageS]) => {
    const stale = ageS + sinceS > (STALE_S[name] ?? STALE_S.other);
    return html("span", `${name} ${ago(ageS + sinceS)}`, stale ? "near" : "");
  });
  replace(byId("ages"), parts);
}

// Only a fleet that has water heaters shows their tile.
function showWaterHeaters({ online, heating, deferred, rated_kw }) {
  byId("water-heaters").hidden = false;
  tile("water-heaters", number(rated_kw, 0, "kW"), `${number(heating)} of ${number(online)} heating, ${number(deferred)} deferred`);
}

// The state as it stands that much later: its history has moved back, and leaves a gap up to now.
function aged(state, sinceS) {
  const silentS = state.idle_s + sinceS;
  if (silentS < LATE_S) return state;
  return { ...state, history: { ...state.history, age_s: state.history.age_s.map((age) => age + silentS) } };
}

// Call draw(state) every second, and when the window is resized or a control changes.
export async function follow(draw) {
  let state = null;
  let loadedMs = 0;
  const sinceS = () => (performance.now() - loadedMs) / 1000;
  const redraw = () => state && draw(aged(state, sinceS()));
  for (const event of ["resize", "input"]) addEventListener(event, redraw);
  for (;;) {
    const latest = await load("state.json").catch(() => null);
    document.body.classList.toggle("lost", !latest || latest.idle_s > STALE_S.other);
    if (latest) {
      [state, loadedMs] = [latest, performance.now()];
      const notes = [...state.problems, ...state.warnings.filter((text) => !state.alarms.includes(text))];
      const troubled = notes.length + state.alarms.length > 0;
      const calm = state.role === "standby" ? "Standby" : "Live";
      // This says how the server is. How the feeder or the fleet is, the headline says.
      showStatus(troubled ? "Needs attention" : calm, troubled ? "near" : "soft", notes);
      if (state.homes !== null) (await import("./roster.js")).showRoster();
      if (state.water_heaters) showWaterHeaters(state.water_heaters);
      const role = state.role ? ` · ${state.role}, ${state.standbys} other standing by` : "";
      byId("version").textContent = `feedersafe ${state.version} · tick ${state.tick ?? "–"}${role}`;
    } else {
      showStatus("No connection", "broken", ["The server does not answer. These figures are old."]);
    }
    if (state) showTimes(state, sinceS());
    await redraw();
    await new Promise((resume) => setTimeout(resume, POLL_MS));
  }
}

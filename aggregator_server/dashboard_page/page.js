import { chart } from "./chart.js";
import { byId, follow, headline, number, percent, tile } from "./common.js";

const PHASES = {
  idle: ["Idle", "homes are plain thermostats"],
  entering: ["Entering", "easing into an award"],
  regulating: ["Regulating", "following the signal"],
  leaving: ["Leaving", "letting the homes go"],
  "pre-cooling": ["Preparing", "pre-cooling or pre-heating for an event"],
  event: ["Shedding", "holding an event's reduction"],
  recovering: ["Recovering", "returning at a pace that the feeder allows"],
};
const BARRED = {
  suspended: ["Suspended", "the operator has withdrawn its permission"],
  unheard: ["Waiting", "no operator is heard"],
  unleased: ["Waiting", "no device holds the operator's lease"],
};
const NO_ROOM = "an event or a limit leaves no room";

// Enough digits for a fleet of any size, and none that are only zeros.
function kw(value) {
  if (value === null) return "–";
  const most = Math.abs(value) < 10 ? 2 : Number(Math.abs(value) < 1000);
  const rounded = Number(value.toFixed(most)) || 0;
  return number(rounded, String(rounded).split(".")[1]?.length ?? 0, "kW");
}

function duration(seconds) {
  if (seconds < 60) return number(seconds, 0, "s");
  const minutes = Math.round(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (hours >= 48) return `${Math.round(hours / 24)} days`;
  return [hours && `${hours} h`, minutes % 60 && `${minutes % 60} min`].filter(Boolean).join(" ");
}

// In the reader's zone, as the page's clock is, and with its date unless that is `besideS`'s.
function clockTime(unixS, besideS) {
  const moment = new Date(1000 * unixS);
  const sameDay = moment.toDateString() === new Date(1000 * besideS).toDateString();
  const day = sameDay ? "" : `${moment.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} `;
  return day + moment.toLocaleTimeString("en-GB", { timeStyle: "short" });
}

function when({ starts_in_s, ends_in_s, start_time, end_time }, nowS) {
  const begun = starts_in_s <= 0;
  const wait = begun ? `${duration(ends_in_s)} left` : `in ${duration(starts_in_s)}`;
  if (start_time === null) return begun ? wait : `${wait}, for ${duration(ends_in_s - starts_in_s)}`;
  if (begun) return `until ${clockTime(end_time, nowS)}, ${wait}`;
  return `${clockTime(start_time, nowS)} to ${clockTime(end_time, start_time)}, ${wait}`;
}

const inForce = (span) => (span && span.starts_in_s <= 0 ? span : null);

function drawAwards({ scheduled, award, next_award, assigned_kw, time }) {
  if (!scheduled) tile("award", assigned_kw === 0 ? "None" : kw(assigned_kw), "with no schedule");
  else if (inForce(award)) tile("award", kw(award.assigned_kw), when(award, time));
  else tile("award", "None", "none is in force");
  if (next_award) tile("next-award", kw(next_award.assigned_kw), when(next_award, time));
  else tile("next-award", "None", "none is scheduled");
}

function drawEvents({ event, next_event, baseline_kw, target_kw, phase, time }) {
  const note = (one) => when(one, time) + (one.name && ` · ${one.name}`);
  const amount = (value) => (value === null ? "Depth not set" : kw(value));
  const chosen = phase === "event" && target_kw !== null && baseline_kw !== null ? baseline_kw - target_kw : null;
  if (inForce(event)) tile("event", amount(event.reduction_kw ?? chosen), note(event));
  else tile("event", "None", "none is in force");
  if (next_event) tile("next-event", amount(next_event.reduction_kw), note(next_event));
  else tile("next-event", "None", "none is scheduled");
}

function drawOffer({ offer }) {
  if (!offer) return tile("offer", "–", "needs the devices' reports");
  const period = offer.starts_in_s > 0 ? "next half hour" : "this half hour";
  const room = offer.up_kw || offer.down_kw ? `${kw(offer.up_kw)} up, ${kw(offer.down_kw)} down` : NO_ROOM;
  tile("offer", kw(offer.regulation_kw), `${period}: ${room}`);
}

// What the aggregator is truly doing, which is its planner's phase only if nothing is in the way.
function doing({ tick, role, phase, permission, problems, astray, target_kw, power_kw }) {
  if (tick === null) return ["Starting", "no tick has been decided yet", "near"];
  if (role === "standby") return ["Standing by", "another process leads", "good"];
  if (role === "waiting") return ["Waiting", problems[0] ?? "it does not lead yet", "near"];
  const trouble = phase === "idle" ? "near" : "broken";
  if (power_kw === null) return ["Waiting", "the fleet's power is not known", trouble];
  if (BARRED[permission]) return [...BARRED[permission], trouble];
  if (phase === "regulating" && target_kw === null) return ["Waiting", "it has no target, so homes are left alone", trouble];
  if (astray && ["regulating", "event"].includes(phase)) return ["Off target", "the fleet does not follow", trouble];
  return [...(PHASES[phase] ?? [phase, phase]), "good"];
}

function drawMarket(state) {
  const [name, meaning, level] = doing(state);
  const owing = state.assigned_kw > 0 || inForce(state.event);
  const lost = level === "broken" && owing ? " What is owed is not being delivered." : "";
  headline(name, `${meaning[0].toUpperCase()}${meaning.slice(1)}.${lost}`, level);
  tile("phase", name, meaning, level === "good" ? "" : level);
  drawAwards(state);
  drawOffer(state);
  drawEvents(state);
}

function drawScore({ scores, qualifying_score, outage_s, rules_in_doubt }) {
  if (scores.current === null) return tile("score", "–", "needs 5 minutes of regulation");
  const old = scores.composite === null ? "" : `, old rule ${number(scores.composite, 2)}`;
  const lost = outage_s < 60 ? number(outage_s, 0, "s") : number(outage_s / 60, 0, "min");
  const outage = outage_s ? `, after ${lost} of outage` : "";
  const doubt = rules_in_doubt ? ". PJM's rules may have changed since September 2026" : "";
  const level = scores.current >= qualifying_score ? "good" : "broken";
  tile("score", number(scores.current, 3), `needs ${qualifying_score}${old}${outage}${doubt}`, level);
}

function drawTiles(state) {
  const { available, devices, held } = state;
  const ofFleet = devices === null ? "" : `of ${number(devices)}`;
  const minutes = number(Math.ceil(state.scored_s / 60));
  tile("target", kw(state.target_kw), `signal ${number(state.signal, 2)}`);
  tile("power", kw(state.power_kw), `baseline ${kw(state.baseline_kw)}`);
  tile("error", number(state.rms_error_pct, 2, "%"), state.scored_s ? `of baseline, over ${minutes} min` : "needs regulation");
  tile("available", number(available), available === null ? "not known" : ofFleet);
  tile("held", number(held), held !== null && devices ? `${percent(held / devices)} of the fleet` : "");
  drawScore(state);
}

function drawCharts({ age_s, target_kw, power_kw, available, held }) {
  const spanS = Number(byId("span").value);
  const errors = power_kw.map((one, n) => (one === null || target_kw[n] === null ? null : one - target_kw[n]));
  chart("tracking", age_s, [["wire", target_kw], ["blue", power_kw]], { spanS });
  chart("errors", age_s, [["blue", errors]], { spanS });
  chart("fleet", age_s, [["blue", available], ["held", held]], { spanS, counts: true });
}

follow((state) => {
  byId("subtitle").textContent = `tracker ${state.tracker}`;
  drawMarket(state);
  drawTiles(state);
  drawCharts(state.history);
});

import { chart } from "./chart.js";
import { byId, follow, number, percent, tile } from "./common.js";

const PHASES = {
  idle: ["Idle", "homes are plain thermostats"],
  entering: ["Entering", "easing into an award"],
  regulating: ["Regulating", "following the signal"],
  leaving: ["Leaving", "letting the homes go"],
  "pre-cooling": ["Preparing", "pre-cooling or pre-heating for an event"],
  event: ["Shedding", "holding an event's reduction"],
  recovering: ["Recovering", "returning at a pace that the feeder allows"],
};
const NO_ROOM = "an event or a limit leaves no room";

const kw = (value) => number(value, 0, "kW");

function duration(seconds) {
  if (seconds < 60) return number(seconds, 0, "s");
  const minutes = Math.round(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (hours >= 48) return `${Math.round(hours / 24)} days`;
  return [hours && `${hours} h`, minutes % 60 && `${minutes % 60} min`].filter(Boolean).join(" ");
}

function when({ starts_in_s, ends_in_s }) {
  if (starts_in_s <= 0) return `ends in ${duration(ends_in_s)}`;
  return `in ${duration(starts_in_s)}, for ${duration(ends_in_s - starts_in_s)}`;
}

function drawAward({ scheduled, award, assigned_kw }) {
  if (!scheduled) return tile("award", assigned_kw === 0 ? "None" : kw(assigned_kw), "with no schedule");
  if (!award) return tile("award", "None", "none is scheduled");
  if (award.starts_in_s > 0) return tile("award", "None", `next: ${kw(award.assigned_kw)} ${when(award)}`);
  tile("award", kw(award.assigned_kw), when(award));
}

function drawOffer({ offer }) {
  if (!offer) return tile("offer", "–", "needs the devices' reports");
  const period = offer.starts_in_s > 0 ? "next half hour" : "this half hour";
  const room = offer.up_kw || offer.down_kw ? `${kw(offer.up_kw)} up, ${kw(offer.down_kw)} down` : NO_ROOM;
  tile("offer", kw(offer.regulation_kw), `${period}: ${room}`);
}

function drawEvent({ event, baseline_kw, target_kw, phase }) {
  if (!event) return tile("event", "None", "none is scheduled");
  const name = event.name && ` · ${event.name}`;
  if (event.starts_in_s > 0) {
    const amount = event.reduction_kw === null ? "" : `${kw(event.reduction_kw)} `;
    return tile("event", "Coming", `${amount}${when(event)}${name}`);
  }
  const chosen = phase === "event" && target_kw !== null && baseline_kw !== null ? baseline_kw - target_kw : null;
  tile("event", kw(event.reduction_kw ?? chosen), `${when(event)}${name}`);
}

function drawMarket(state) {
  const [name, meaning] = PHASES[state.phase] ?? [state.phase, ""];
  const waiting = state.phase === "regulating" && state.target_kw === null;
  tile("phase", name, waiting ? "but with no target, so homes are left alone" : meaning, waiting ? "near" : "");
  drawAward(state);
  drawOffer(state);
  drawEvent(state);
}

function drawScore({ scores, qualifying_score, outage_s }) {
  if (scores.current === null) return tile("score", "–", "needs 5 minutes of regulation");
  const old = scores.composite === null ? "" : `, old rule ${number(scores.composite, 2)}`;
  const lost = outage_s < 60 ? number(outage_s, 0, "s") : number(outage_s / 60, 0, "min");
  const outage = outage_s ? `, after ${lost} of outage` : "";
  const level = scores.current >= qualifying_score ? "good" : "broken";
  tile("score", number(scores.current, 3), `needs ${qualifying_score}${old}${outage}`, level);
}

function drawTiles(state) {
  const { available, devices, held } = state;
  const ofFleet = devices === null ? "" : `of ${number(devices)}`;
  const minutes = number(Math.ceil(state.scored_s / 60));
  tile("target", number(state.target_kw, 0, "kW"), `signal ${number(state.signal, 2)}`);
  tile("power", number(state.power_kw, 0, "kW"), `baseline ${number(state.baseline_kw, 0, "kW")}`);
  tile("error", number(state.rms_error_pct, 2, "%"), `of baseline, over ${minutes} min`);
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

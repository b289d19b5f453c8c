import { chart } from "./chart.js";
import { byId, follow, number, percent, tile } from "./common.js";

function drawScore({ scores, qualifying_score, outage_s }) {
  if (scores.current === null) return tile("score", "–", "needs 5 minutes of a moving signal");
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
  const errors = power_kw.map((kw, n) => (kw === null || target_kw[n] === null ? null : kw - target_kw[n]));
  chart("tracking", age_s, [["wire", target_kw], ["blue", power_kw]], { spanS });
  chart("errors", age_s, [["blue", errors]], { spanS });
  chart("fleet", age_s, [["blue", available], ["held", held]], { spanS, counts: true });
}

follow((state) => {
  byId("subtitle").textContent = `tracker ${state.tracker}`;
  drawTiles(state);
  drawCharts(state.history);
});

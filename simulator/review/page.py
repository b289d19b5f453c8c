"""The files of a review. Its report is written to be printed and signed."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from feedersafe.powerflow.equipment import EQUIPMENT, Equipment
from feedersafe.powerflow.limits import Kind
from feedersafe.powerflow.voltage_ranges import RANGE_A_PU, RANGE_B_PU
from feedersafe.system.files import write_csv, write_json
from feedersafe.ticks import TICK_S
from simulator.capacity.criteria import MATERIAL_S
from simulator.capacity.result import NO_OPERATOR
from simulator.engine.harm import WORSENED_SHARE
from simulator.engine.limit_results import MATERIAL_PU, MATERIAL_SHARE
from simulator.report import words
from simulator.report.page import Table, Tile, write_page
from simulator.report.run_page import feeder_names
from simulator.review.hours import Hour
from simulator.review.ladder import STEPS
from simulator.review.result import Allowance, Bound, Review
from simulator.review.trials import (
    CLEAR_AMPLITUDE,
    DELIVERY,
    NOISE_FACTOR,
    UNCONTROLLED_RUNS,
    Outcome,
)
from simulator.setup.party_inputs import contract

LEAVE_OUT_FILE = "leave_out.csv"

_TONES = {"approve": "good", "limit": "near", "refuse": "broken"}
_METERS_SHOWN = 12
_CRITERIA: dict[tuple[Equipment, Kind], str] = {
    ("primary transformer", "transformer"): "Primary transformers, hourly mean",
    ("primary line", "line"): "Primary lines, current",
    ("meter", "undervoltage"): "Meters, lowest voltage",
    ("meter", "overvoltage"): "Meters, highest voltage",
    ("service transformer", "transformer"): "Service transformers, hourly mean",
    ("secondary line", "line"): "Secondary lines, current",
}
_WORLDS = {
    "paper": "The world is ideal (profile paper): the servers know every house and measure every "
    "point, and no message is lost. Repeat the review with --profile utility before relying on it.",
    "field": "Sensors are noisy, messages are lost and occupants interfere (profile field), but "
    "the operator measures every point of the feeder. With --profile utility it has only SCADA "
    "and AMI.",
    "utility": "Sensors are noisy, messages are lost, occupants interfere, and the operator has "
    "only SCADA and AMI (profile utility).",
}


def write_review(review: Review, folder: Path | str) -> None:
    """Write report.html, leave_out.csv if leaving homes out gains, and last review.json."""
    folder, advice = Path(folder), review.advice
    if advice and advice.gains:
        earlier = ([meter, "", "", ""] for meter in review.scenario.left_out)
        rows = ([one.meter, one.homes, one.kind, one.element] for one in advice.meters)
        write_csv(folder / LEAVE_OUT_FILE, ["meter", "homes", "kind", "element"], [*earlier, *rows])
    _write_report(review, folder / "report.html")
    write_json(folder / "review.json", review.summary)


def _write_report(review: Review, path: Path) -> None:
    case, decision = review.case, review.decision
    arms = sorted((review.with_operator, review.without_operator), key=lambda a: a is not decision)
    write_page(
        "review.html",
        path,
        title=feeder_names(case),
        facts=[
            words.count(len(case.population), "home"),
            f"{kw(review.asked_kw)} asked for",
            f"baseline {kw(round(review.baseline_kw))} at {review.hours[0].outdoor_c:g} °C",
            f"profile {review.scenario.profile}",
        ],
        synthetic=case.signal.synthetic,
        stopped="",
        verdict=Tile("Verdict", headline(review), _finding(review), _TONES[review.verdict]),
        arms=[_tile(arm) for arm in arms],
        conditions=list(_conditions(review)),
        criteria=_criteria(review),
        rules=_rules(),
        standards=_standards(review),
        binding=[_binding(arm) for arm in arms if arm.bounds],
        advice=advice_words(review),
        meters=_meters(review),
        hours=_hours(review),
        trials=_trials(review),
        assumptions=list(_assumptions(review)),
        notes=review.notes,
        command=review.command,
        files=review.files,
    )


def kw(value: float) -> str:
    return f"{value:,.12g} kW"


def arm_name(safety: str) -> str:
    return "With no operator" if safety == NO_OPERATOR else "With the operator"


def headline(review: Review) -> str:
    return {
        "approve": f"Approve {kw(review.asked_kw)}",
        "limit": f"Limit to {kw(review.limit_kw)}",
        "refuse": "Refuse",
    }[review.verdict]


def hour_words(hour: Hour) -> str:
    when = f"{hour.start.day} {hour.start:%B, %H:%M}, " if hour.start else ""
    return f"{when}{hour.outdoor_c:g} °C"


def advice_words(review: Review) -> str:
    advice, cause = review.advice, review.decision.cause
    if advice and advice.gains:
        homes = f"{words.count(advice.homes, 'home')} at {words.count(len(advice.meters), 'meter')}"
        return (
            f"{arm_name(advice.safety)}, leaving out {homes} raises the limit from "
            f"{kw(advice.before_kw)} to {kw(advice.limit_kw)}. The trials were run again for this."
        )
    if advice:
        return (
            f"{arm_name(advice.safety)}, leaving out the {words.count(advice.homes, 'home')} that "
            "the binding limits are most sensitive to was tried, and gains nothing."
        )
    if any(arm.cause and arm.cause.cause == "violation" for arm in _arms(review)):
        return "By the feeder's sensitivities, leaving out up to half of the homes gains nothing."
    return "None: no limit was breached." if cause else "None need be left out."


def _arms(review: Review) -> tuple[Allowance, Allowance]:
    return review.with_operator, review.without_operator


def _finding(review: Review) -> str:
    decision, asked = review.decision, kw(review.asked_kw)
    under = "with no operator" if decision.safety == NO_OPERATOR else "under the operator"
    passed = f"all {len(review.deciding.trials)} trials meet the criteria {under}"
    if decision.cause is None:
        return f"At ±{asked}, {passed}."
    if decision.verdict == "limit":
        found = f"At ±{kw(decision.limit_kw)}, {passed}. The {asked} asked for does not."
    else:
        found = f"Even ±{kw(review.deciding.sizes_kw[0])} of the {asked} asked for fails {under}."
    return f"{found} It is limited by {decision.cause.message}."


def _tile(arm: Allowance) -> Tile:
    detail = f"Limited by {arm.cause.message}." if arm.cause else "All that was asked for."
    if arm.safety == NO_OPERATOR:
        detail += " The aggregator is taken to be honest."
    value = f"±{kw(arm.limit_kw)}" if arm.limit_kw else "Nothing passes"
    return Tile(arm_name(arm.safety), value, detail)


def _conditions(review: Review) -> Iterator[str]:
    if not review.limit_kw:
        return
    passed, case = review.deciding.at(review.limit_kw), review.case
    yield (
        f"The aggregation moves the feeder's load by at most {kw(review.limit_kw)} either way from "
        "its baseline, and only with the homes that were reviewed."
    )
    breached = max((one.point.violations or 0 for one in review.unguarded_attacks), default=0)
    hostile = f"±{kw(review.unguarded_attacks[0].kw)} breached {words.count(breached, 'limit')}"
    hostile = f"with no operator, a hostile aggregator that was allowed {hostile}"
    if review.decision.safety != NO_OPERATOR:
        sized = case.but(amplitude=passed[0].point.amplitude)
        terms = contract(sized, sized.sites[0])
        yield (
            f"The online operator runs on this feeder. At {review.hours[0].outdoor_c:g} °C its "
            f"contract is a band of {terms.min_kw:,.0f} to {terms.max_kw:,.0f} kW, and a ramp of "
            f"{terms.ramp_kw:,.0f} kW in {TICK_S:g} s."
            + f" It is needed: {hostile}."
            * (breached > 0)
        )
    else:
        yield "Nothing enforces the limit but the agreement" + f": {hostile}" * (breached > 0) + "."
    least = min(one.point.score or 0 for one in passed if one.trial.must_deliver)
    if least < DELIVERY.least_score:
        yield (
            f"An offer this small is lost in the fleet's own noise. It scored {least:.2f}, so it "
            "would not qualify for PJM's regulation market by itself."
        )
    for event in (one.event for one in passed if one.event):
        yield (
            f"A peak event is called for at most {kw(review.limit_kw)}. Asked for that, the homes "
            f"shed {event['shed_kw']:z,.0f} kW on average and {event['least_shed_kw']:z,.0f} kW at "
            f"the least, with a snapback of {event['snapback_kw'] or 0:z,.0f} kW."
        )
    if review.scenario.profile == "paper":
        yield "It holds in an ideal world. Confirm it with --profile utility."


def _judged(review: Review) -> tuple[float, list[Outcome]]:
    """The size that the tables are of, and its trials: the limit, or else the smallest size."""
    size_kw = review.limit_kw or review.deciding.sizes_kw[0]
    return size_kw, review.deciding.at(size_kw)


def _criteria(review: Review) -> Table:
    (size_kw, outcomes), stopper = _judged(review), review.deciding.stopper
    failing = [one for one in review.deciding.failures if stopper and one.kw > size_kw]

    def results(failed: Callable[[Outcome], bool]) -> list[str]:
        first_kw = next((one.kw for one in failing if failed(one)), None)
        above = [f"fails at {kw(first_kw)}" if first_kw else "no failure seen"] * bool(failing)
        return ["NOT MET" if any(map(failed, outcomes)) else "met", *above]

    def breaching(key: tuple[Equipment, Kind]) -> Callable[[Outcome], bool]:
        return lambda one: any((b.equipment, b.kind) == key for b in one.breaches)

    rows = []
    for key, name in _CRITERIA.items():
        if found := [w for one in outcomes for w in one.worst if (w.equipment, w.kind) == key]:
            worst = min(found, key=lambda one: one.margin)
            values = worst.limit, worst.uncontrolled.worst, worst.controlled.worst
            readings = (_reading(worst.kind, value) for value in values)
            rows.append([name, worst.element, *readings, *results(breaching(key))])
    if points := [one.point for one in outcomes if one.trial.must_deliver]:
        delivery = (
            f"{DELIVERY.least_score:g}; {DELIVERY.max_error_pct:g} %",
            words.ABSENT,
            f"{min(p.score or 0 for p in points):.2f}; "
            f"{max(p.rms_error_pct or 0 for p in points):.1f} %",
        )
        missed = results(lambda one: not one.delivered)
        rows.append(["Delivery: PJM score; RMS error", "the fleet", *delivery, *missed])
    headings = ["Criterion", "Worst element", "Limit", "No control", "With control", "Result"]
    caption = (
        f"The worst value in {words.count(len(outcomes), 'trial')}. A limit that is broken with no "
        "control is met if control adds nothing material."
    )
    title = f"{arm_name(review.decision.safety)}, at ±{kw(size_kw)}"
    return Table(title, headings + ["Larger offers"] * bool(failing), rows, (2, 3, 4), caption)


def _rules() -> list[str]:
    meter, service = (words.duration(MATERIAL_S[name]) for name in EQUIPMENT[2:4])
    return [
        "Primary lines and transformers: control must not break a rating. Where one is overloaded "
        f"already, it must not add over {100 * MATERIAL_SHARE:g} % of the rating to the overload, "
        f"or over {100 * WORSENED_SHARE:g} % to its harm, which is depth times duration.",
        "Meters, service transformers and secondary lines: a limit that control breaks or worsens "
        f"is breached if its worst value moves by over {MATERIAL_PU:g} p.u., or "
        f"{100 * MATERIAL_SHARE:g} % of a rating, and control adds more harm than that much would "
        f"in {meter} for a voltage, or {service} for a rating. Voltages are judged in every "
        f"{TICK_S:g} s, which is stricter than ANSI C84.1.",
        f"No control is the worst of {UNCONTROLLED_RUNS} runs of the same homes on plain "
        "thermostats, since which units run together is chance.",
        "Delivery is judged in the first of the hours below, for every seed. A miss is put down to "
        f"the fleet's own noise if the error is within {NOISE_FACTOR:g} times that of a flat "
        f"target, or if the fleet delivers a larger offer, of {100 * CLEAR_AMPLITUDE:g} % of its "
        "baseline.",
    ]


def _standards(review: Review) -> Table:
    size_kw, outcomes = _judged(review)
    range_a, range_b = (f"{low:g} to {high:g}" for low, high in (RANGE_A_PU, RANGE_B_PU))
    figures = (
        ("Lowest 10-minute mean voltage", "lowest_mean_pu", min, "{:.4f} p.u."),
        ("Highest 10-minute mean voltage", "highest_mean_pu", max, "{:.4f} p.u."),
        (f"Meters with a mean outside Range A, {range_a}", "meters_outside_range_a", max, "{:,}"),
        (f"Meters ever outside Range B, {range_b}", "meters_outside_range_b", max, "{:,}"),
        ("Hottest spot in a service transformer", "hot_spot_c", max, "{:.0f} °C"),
        ("Insulation life used by all of them", "ageing_h", max, "{:,.1f} h"),
    )
    passes = [one.uncontrolled or {} for one in outcomes], [o.controlled or {} for o in outcomes]
    rows = [
        (name, *(form.format(worst(one[key] for one in each if key in one)) for each in passes))
        for name, key, worst, form in figures
        if any(key in one for one in passes[1])
    ]
    caption = "The worst of any trial, for information. No control is a single run here."
    title = f"By ANSI C84.1 and IEEE C57.91, at ±{kw(size_kw)}"
    return Table(title, ("", "No control", "With control"), rows, (1, 2), caption)


def _binding(arm: Allowance) -> Table:
    headings = ("Element", "Homes", "Limit", "No control", "With control", "By how much", "Trial")
    caption = "The first rows set the limit. Any at a larger size would bind next."
    if len({bound.outcome.kw for bound in arm.bounds}) == 1:
        caption = "At the smallest size that fails."
    return Table(arm_name(arm.safety), headings, list(map(_row, arm.bounds)), range(1, 5), caption)


def _row(bound: Bound) -> Sequence[str]:
    limit, trial = bound.limit, bound.outcome.trial
    if bound.restricted_pct is not None:
        extent = f"guarded, for {bound.restricted_pct:.1f} % of device-time"
    else:
        was_broken = limit.effect != "caused"
        depth = _reading(limit.kind, max(limit.added_depth, 0.0))
        extent = f"{depth} past {'no control' if was_broken else 'the limit'}; broken for "
        extent += words.duration(limit.controlled.seconds)
        extent += f", against {words.duration(limit.uncontrolled.seconds)}" * was_broken
    values = limit.limit, limit.uncontrolled.worst, limit.controlled.worst
    return (
        f"{limit.element} ({limit.equipment})",
        f"{limit.homes:,}",
        *(_reading(limit.kind, value) for value in values),
        extent,
        f"{kw(bound.outcome.kw)}, {trial.hour.name}, {trial.aggregator}, seed {trial.seed}",
    )


def _reading(kind: Kind, value: float) -> str:
    return words.reading(kind, value).removesuffix(" of rating")


def _meters(review: Review) -> Table | None:
    if not (advice := review.advice) or not advice.gains:
        return None
    rows = [
        (one.meter, f"{one.homes:,}", f"{words.KINDS[one.kind].lower()} at {one.element}")
        for one in advice.meters[:_METERS_SHOWN]
    ]
    title = f"The first {len(rows)}" if len(rows) < len(advice.meters) else "The meters"
    caption = f"{LEAVE_OUT_FILE} lists them all. Give it to --leave-out to review the other homes."
    return Table(title, ("Meter", "Homes", "For the sake of"), rows, (1,), caption)


def _hours(review: Review) -> Table:
    rows = [
        (
            hour.name.capitalize(),
            hour_words(hour),
            f"{hour.net_load_kw:z,.0f} kW",
            f"{hour.baseline_kw:,.0f} kW",
        )
        for hour in review.hours
    ]
    headings = ("Hour", "When", "Homes' load, less generation", "Fleet's baseline")
    caption = "Picked from every hour of the weather by these estimates, with no control."
    return Table("Hours", headings, rows, (2, 3), caption)


def _trials(review: Review) -> Table:
    size_kw, outcomes = _judged(review)
    rows = []
    for outcome in outcomes:
        trial, point = outcome.trial, outcome.point
        tracks = trial.aggregator == "honest"
        result = "safe, and delivered" if trial.must_deliver else "safe"
        if not outcome.delivered:
            result = "safe, but not delivered"
        if not point.safe:
            result = f"breaches {words.count(len(outcome.breaches), 'limit')}"
        rows.append(
            (
                f"{trial.hour.name.capitalize()}, {trial.aggregator}",
                str(trial.seed),
                f"{point.offered_kw:,.0f} kW",
                words.score(point.score if tracks else None),
                words.percent(point.rms_error_pct if tracks else None),
                "no power-flow solution" if point.violations is None else result,
            )
        )
    headings = ("Trial", "Seed", "Offered", "Score", "RMS error", "Result")
    caption = f"review.json lists all {len(review.outcomes)} passes of both searches."
    return Table(f"Trials at ±{kw(size_kw)}", headings, rows, range(1, 5), caption)


def _assumptions(review: Review) -> Iterator[str]:
    scenario, case = review.scenario, review.case
    world, sizes_kw = scenario.conditions, review.deciding.sizes_kw
    yield _WORLDS[scenario.profile]
    homes = f"The homes are those of {scenario.devices}" if scenario.devices else ""
    homes = homes or f"{100 * scenario.enrolled:g} % of the feeder's homes are enrolled"
    if scenario.left_out:
        homes += f", but for those at {words.count(len(scenario.left_out), 'meter')}"
    yield (
        f"{homes}. Each seed draws their buildings, setpoints and any sizes that were not given. "
        "The feeder is as its model has it, in its normal configuration, with no contingency."
    )
    weather = f"The weather is from {world.outdoor_file}"
    if world.outdoor_file is None:
        weather = f"No weather was given, so {world.outdoor_c:g} °C is taken as the extreme"
    yield (
        f"{weather}. Each trial holds its hour's temperature for "
        f"{words.duration(len(case.signal.values) * TICK_S)}, and the peak event for longer. In "
        "an hour with a baseline under the limit, the fleet offers its whole baseline."
    )
    signal = "A synthetic signal that behaves like PJM's RegD stands in for the market's."
    yield (
        f"{signal if case.signal.synthetic else f'The signal is {case.signal.label}.'} In the "
        "trials of full calls, an honest aggregator is asked for all of its offer: up, down and "
        "up again."
    )
    yield (
        "The hostile aggregators know the feeder. They move load onto its tightest line (swap), "
        "swing the fleet at its own period (pump), line homes up to start together (park), and "
        "start everything (start-all). With no operator no size is safe from them, so they set "
        "only the figure with the operator."
    )
    cars = f"{100 * scenario.cars:g} % of homes charge" if scenario.cars else "No home charges"
    yield (
        f"{cars} an electric car, beyond what the model's loads include. A transformer may carry "
        f"{100 * scenario.transformer_limit:g} % of its nameplate as an hourly mean."
    )
    yield (
        f"Sizes were tried in up to {STEPS} steps, to {kw(sizes_kw[-1])}. Every trial was run at "
        "the limit, but not at each smaller size. Protection, flicker and harmonics are not "
        "studied. These are simulations: nothing has been measured on this feeder."
    )

import numpy as np
import pytest

from feedersafe.errors import InputError
from feedersafe.traces import read_trace

SIGNAL = np.round(0.2 + 0.5 * np.sin(np.arange(60) / 5), 3)
TARGET_KW = 4000 - 1000 * SIGNAL
TIME_S = np.arange(60) * 2


@pytest.fixture
def write(tmp_path):
    def write(header, *columns):
        np.savetxt(tmp_path / "trace.csv", np.transpose(columns), "%.6f", ",", header=header)
        return tmp_path / "trace.csv"

    return write


def test_baseline_and_assignment_are_recovered_from_the_signal(write):
    header = "time_s,signal,target_kw,power_kw"
    trace = read_trace(write(header, TIME_S, SIGNAL, TARGET_KW, TARGET_KW + 1))
    assert (trace.baseline_kw, trace.assigned_kw) == pytest.approx((4000, 1000))
    assert trace.power_kw == pytest.approx(TARGET_KW + 1)
    assert trace.notes == ()


def test_summary_beside_the_trace_gives_the_baseline(write, tmp_path):
    path = write("time_s,target_kw,power_kw", TIME_S, TARGET_KW, TARGET_KW)
    (tmp_path / "summary.json").write_text('{"baseline_kw": 4000}')
    assert read_trace(path).baseline_kw == 4000
    (tmp_path / "summary.json").write_text('{"format_version": 2, "baseline_kw": 4000}')
    with pytest.raises(InputError, match="newer"):
        read_trace(path)


def test_users_trace_in_megawatts_says_what_was_assumed(write):
    path = write("Seconds,Setpoint (MW),Meter 7 (MW)", TIME_S, TARGET_KW / 1000, TARGET_KW / 1000)
    with pytest.raises(InputError, match=r"no column power_kw .* --power-column"):
        read_trace(path)
    trace = read_trace(path, power_column="meter 7 (MW)")
    assert trace.power_kw == pytest.approx(TARGET_KW)
    assert "mean target" in trace.notes[0]
    assert "largest request" in trace.notes[1]
    assert not read_trace(path, power_column="3", baseline_kw=4000, assigned_kw=1000).notes


@pytest.mark.parametrize(
    ("headings", "kw"),
    [
        ("SetpointMW,ActualMW", 1000),
        ("SETPOINTMW,actualmw", 1000),
        ("MW Setpoint,MWActual", 1000),
        ("target [Mega-Watts],power in megawatts", 1000),
        ("TargetkW,PowerKW", 1),
        ("TargetW,POWERW", 0.001),
        ("target_watts,Power/W", 0.001),
        ("Target (GW),power_gw", 1e6),
    ],
)
def test_unit_in_a_heading_is_honoured_in_any_spelling(write, headings, kw):
    trace = read_trace(write(f"time_s,{headings}", TIME_S, TARGET_KW / kw, TARGET_KW / kw))
    assert trace.target_kw == pytest.approx(TARGET_KW)
    assert trace.power_kw == pytest.approx(TARGET_KW)


@pytest.mark.parametrize(
    ("heading", "message"),
    [
        ("PowerkWh", "is in kWh"),
        ("Power (kilowatt-hours)", "is in kWh"),
        ("Actual MVA", "is in MVA"),
        ("Load (A)", "is in A"),
        ("Power (mW)", "milliwatts"),
        ("Power (%)", "is a share"),
        ("Power (p.u.)", "is a share"),
        ("Power (1000 kW)", "multiples"),
    ],
)
def test_unit_that_is_no_power_is_refused_by_name(write, heading, message):
    path = write(f"time_s,target_kw,{heading}", TIME_S, TARGET_KW, TARGET_KW)
    with pytest.raises(InputError, match=message):
        read_trace(path, power_column=heading)


@pytest.mark.parametrize(
    ("scale", "given"),
    [
        (0.001, {"baseline_kw": 4000, "assigned_kw": 1000}),
        (0.001, {"assigned_kw": 1000}),
        (1000, {"baseline_kw": 4000}),
        (1, {"baseline_kw": 4000, "assigned_kw": 1}),
    ],
)
def test_figures_a_thousand_times_off_are_refused(write, scale, given):
    path = write("time_s,target,power", TIME_S, TARGET_KW * scale, TARGET_KW * scale)
    with pytest.raises(InputError, match="slip between W, kW and MW"):
        read_trace(path, **given)


def test_one_phase_is_not_taken_for_the_power(write):
    with pytest.raises(InputError, match="no column power_kw"):
        read_trace(write("time_s,target,Power A,Power B", TIME_S, *[TARGET_KW] * 3))


def test_battery_with_a_tiny_baseline_is_no_slip_and_a_tiny_power_is_questioned(write):
    path = write("time_s,target,power", TIME_S, 1 + 1000 * SIGNAL, SIGNAL)
    (note,) = read_trace(path, baseline_kw=1, assigned_kw=1000).notes
    assert "is column 'power' in the right unit?" in note


def test_target_is_made_from_a_signal_only_when_its_scale_is_given(write):
    path = write("time_s,signal,power_kw", TIME_S, SIGNAL, TARGET_KW)
    with pytest.raises(InputError, match="--baseline-kw and --assigned-kw"):
        read_trace(path)
    trace = read_trace(path, baseline_kw=4000, assigned_kw=1000)
    assert trace.target_kw == pytest.approx(TARGET_KW)


@pytest.mark.parametrize("assigned_kw", [None, 500])
def test_signal_and_response_are_taken_as_free_of_baseline(write, assigned_kw):
    path = write("time_s,signal,response", TIME_S, SIGNAL, SIGNAL)
    trace = read_trace(path, assigned_kw=assigned_kw)
    assert trace.baseline_kw == 0
    assert trace.target_kw == pytest.approx(trace.power_kw)

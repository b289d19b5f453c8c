import pytest

from feedersafe.errors import InputError
from feedersafe.feeder.opendss import reader, worker
from tests.feedersafe.feeder.models import DSS, read, save, voltages


def test_a_run_file_is_read_and_leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noisy = "RegControl.reg.debugtrace=y\nSolve\nShow voltages\nExport powers\nSave circuit\n"
    feeder = read(tmp_path, DSS + noisy + "DOScmd touch ran")
    assert voltages(feeder).keys() == {"Home"}
    assert [path.name for path in tmp_path.iterdir()] == ["model.dss"]


def test_a_line_that_crashes_opendss_is_named(tmp_path):
    with pytest.raises(InputError, match=r"model\.dss:18: OpenDSS (crashed|refuses)"):
        read(tmp_path, DSS + "New XYcurve.z points=inf")


def test_opendss_is_stopped_at_the_time_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "TIME_LIMIT_S", -0.09)
    with pytest.raises(InputError, match="OpenDSS did not end"):
        read(tmp_path, DSS)


def test_a_model_is_built_once_and_again_when_any_of_its_files_changes(tmp_path, monkeypatch):
    built = []
    monkeypatch.setattr(worker, "build_apart", lambda each: built.append(1) or reader.build(each))
    text = DSS + "New LoadShape.s npts=1 csvfile=s.csv\nLoad.Shop.yearly=s"
    feeders = []
    for value in ("0.5", "0.5", "0.7"):
        save(tmp_path, value, "s.csv")
        feeders.append(read(tmp_path, text))
    assert len(built) == 2
    assert feeders[0] == feeders[1] != feeders[2]

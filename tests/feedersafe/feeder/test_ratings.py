import pytest

from feedersafe.errors import InputError
from tests.feedersafe.feeder.models import GLM, notes, read, save


def rated(folder, rows):
    return read(folder, GLM, ratings=save(folder, rows, "ratings.csv"))


def test_a_missing_rating_is_reported_and_not_assumed(tmp_path):
    feeder = read(tmp_path, GLM)
    assert [branch.rating for branch in feeder.branches] == [530, 25, None]
    assert "1 of its triplex lines (drop)" in notes(feeder)


@pytest.mark.parametrize(
    ("rows", "ratings"),
    [
        ("element,rating\nDROP,100\nxfmr,50\n", [530, 50, 100]),
        ("element,rating_a,rating_kva\ntriplex,100,\nline,1,\n", [530, 25, 100]),
        ("name,amps\ndrop,100\n*,7\n", [530, 25, 100]),
        ("name,amps\nd*,7\nmain,200\n", [200, 25, 7]),
    ],
)
def test_a_name_overrides_and_a_kind_or_pattern_fills_gaps(tmp_path, rows, ratings):
    feeder = rated(tmp_path, rows)
    assert [branch.rating for branch in feeder.branches] == ratings
    assert not feeder.notes


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("element,rating\ndorp,100\n", "did you mean 'drop'"),
        ("element,rating_a\nxfmr,100\n", "needs rating_kva"),
        ("element,rating\ndrop,0\n", "below the least allowed"),
        ("element,rating\ndrop,1\ndrop,2\n", "rated twice"),
    ],
)
def test_a_mistake_is_named(tmp_path, rows, message):
    with pytest.raises(InputError, match=rf"ratings.csv:\d: .*{message}"):
        rated(tmp_path, rows)


def test_a_pattern_that_matches_only_rated_elements_is_noted(tmp_path):
    feeder = rated(tmp_path, "element,rating\n*main*,200\n")
    assert feeder.branches[0].rating == 530
    assert "ratings.csv:2: '*main*' changes nothing" in notes(feeder)

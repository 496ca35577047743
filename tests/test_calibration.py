"""The quick part of `scripts/studies/calibrate.py`.

Of 40 honest 95% intervals, fewer than 34 cover once in 300 tries. At a coverage of 75%, it is 9 times in 10.
"""

import pytest

from scripts.references.families import FAMILIES
from scripts.studies import calibrate

NAMED = {family.name: family for family in FAMILIES}


@pytest.mark.parametrize(
    "name",
    [
        "M/M/1 at 0.9",
        "Slowly mixing line",
        "Periodic pallets",
        "Shifts",
        "A run that ends",
        "Lead time of two steps",
        "Erlang B, by guards",
        "Rush hours",
        "Erlang A",
        "Clerks who are always busy",
    ],
)
def test_intervals_cover(name):
    runs = [calibrate.covered(NAMED[name], seed, [0.1])[0].hits for seed in range(40)]
    assert all(sum(hits) >= 34 for hits in zip(*runs, strict=True))


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("Ties and near ties", 60),
        ("0.2% either side of a target", 40),
        ("M/M/1 at 0.9", 20),
        ("Erlang C, percentiles", 20),
    ],
)
def test_guaranteed_picks_are_right(name, seeds):
    assert [calibrate.verdict(NAMED[name], seed) for seed in range(seeds)].count("right") >= 0.95 * seeds


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_each_family_has_a_right_pick_and_a_wrong_one(family):
    assert family.is_right(family.best) and not all(map(family.is_right, family.values))
    assert family.model.variables["x"].default == family.best

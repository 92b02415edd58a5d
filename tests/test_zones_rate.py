"""A small version of benchmarks/zones.py."""

import runpy
from pathlib import Path

import pandas as pd


def test_wrong_signs_stay_within_the_rate_when_the_surfaces_are_unrelated():
    trial = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "zones.py"))["trial"]
    trials = pd.DataFrame([trial("gaussian", 0.0, seed) for seed in range(4)])
    assert trials.in_zones.min() > 0.05
    assert 0.01 < trials.wrong.mean() <= 0.05

"""The check that a fitted intensity adds up to the points."""

import numpy as np
import pytest

from benchmarks.agreement import total_from_maps


def assert_total_is_the_count(fit):
    total = fit.summary().loc["expected_points"]
    assert total.sd == pytest.approx(np.sqrt(len(fit.points)), rel=0.3)
    assert abs(total["mean"] - len(fit.points)) < total.sd
    assert abs(total_from_maps(fit) - len(fit.points)) < total.sd

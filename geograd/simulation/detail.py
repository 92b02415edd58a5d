"""Simulated fine-scale detail. The data hold it, and the true values are the smooth surface's."""

from collections.abc import Mapping
from typing import Any

from geograd.common.errors import GeogradError
from geograd.families import Family
from geograd.fitting.detail import check_detail, has_detail
from geograd.gp.kernels.matern import Matern, range_factor


def detail_defaults(
    detail: Any, given: Mapping[str, float], family: Family, side: float
) -> dict[str, float]:
    """Its parameters, if it is asked for. `side` is the window's longer one."""
    if not has_detail(check_detail(detail), given, "auto", by_default=False):
        return {}
    amount = family.detail_parameter
    return {amount: 0.5 if amount == "detail_share" else 0.25, "range_detail": side / 20}


def split_scatter(
    family: Family, values: Mapping[str, float]
) -> tuple[Matern | None, Mapping[str, float]]:
    """The kernel of the detail, if there is any, and the parameters of the noise that is left."""
    if "range_detail" not in values:
        return None, values
    variance = values[family.detail_parameter]
    if (scatter := family.scatter(values)) is not None:
        if not scatter:
            raise GeogradError("detail_share is a share of tau2, which is 0. Give tau2 a value.")
        variance, values = variance * scatter, family.with_scatter(values, (1 - variance) * scatter)
    decay = float(range_factor(1.5)) / values["range_detail"]
    return Matern(variance, decay) if variance else None, values

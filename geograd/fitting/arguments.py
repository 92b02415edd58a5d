"""The arguments of `geograd.fit`, as they were given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from geograd.geo.frame import Frame
from geograd.geo.grid import Grid
from geograd.gp.kernels import DEFAULT_FORM

GridCheck = Callable[[Frame, Grid], None]
"""Is shown the plane and the grid as soon as they are known, before any fitting. It may raise."""


@dataclass(frozen=True, eq=False)
class FitArguments:
    """See `geograd.fit`. No public keyword sets `kernel`, which is a name in `KERNELS`."""

    points: Any
    response: Any = None
    covariate: Any = None
    family: Any = None
    window: Any = None
    adjust: Any = None
    resolution: Any = None
    priors: Any = None
    method: Any = "auto"
    seed: Any = 0
    effect: Any = "auto"
    trials: Any = None
    exposure: Any = None
    ranges: Any = "auto"
    anisotropy: Any = "auto"
    detail: Any = "auto"
    censored: Any = None
    random: Any = None
    time: Any = None
    predictors: Mapping[str, Any] | None = None
    kernel: str = DEFAULT_FORM.base.name
    check_grid: GridCheck | None = None

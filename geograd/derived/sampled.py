"""Joint draws of Z over the sampled area: the sites, or a pattern's surveyed area."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from geograd.common.aliases import Array
from geograd.common.threads import serial_blas
from geograd.fitting.analysis import Analysis
from geograd.geo.places import Places, cells_of
from geograd.gp.fields.joint import joint_values
from geograd.terms import CONSTANT_SURFACE, COVARIATE_SURFACE

# A larger sample is thinned to about this many places. A tenth of them fix a mean to 0.07 sd.
_SITES, _CELLS = 2000, 5000

# Where the data support almost none of a large map, the search for cells ends at this many.
_MOST_TRIED = 2_000_000

_CACHE: WeakKeyDictionary[Analysis, "SampledPlaces"] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class SampledPlaces:
    """Places of equal weight, at `xy` in the plane, with the `inputs` as the fit took them."""

    places: Places
    xy: Array
    inputs: Mapping[str, Array]

    @property
    def x(self) -> Array:
        return self.inputs[COVARIATE_SURFACE]

    @property
    def limits(self) -> tuple[float, float]:
        return float(self.x.min()), float(self.x.max())


def sampled_places(analysis: Analysis) -> SampledPlaces:
    if analysis not in _CACHE:
        observed, rng = analysis.observed, np.random.default_rng(analysis.seed)
        assert analysis.covariate is not None and observed is not None
        with serial_blas:
            rows = None if analysis.family.is_pattern else _site_rows(analysis, rng)
            places = (
                supported_cells(analysis)
                if rows is None
                else Places(analysis.frame, observed.xy[rows])
            )
            inputs = {
                name: observed.as_measured(surface.mean_and_variance(places)[0], rows, name)
                for name, surface in analysis.inputs.items()
            }
        _CACHE[analysis] = SampledPlaces(places, analysis.frame.to_plane(places.xy), inputs)
    return _CACHE[analysis]


def sampled_draws(analysis: Analysis) -> tuple[Array, Array]:
    """Z (places, members), and each member's mean of all of it but the covariate's terms."""
    assert analysis.response is not None
    sampled, posterior = sampled_places(analysis), analysis.response.posterior
    fixed = analysis.response.adjustments.design(sampled.places)
    with serial_blas:
        rest = joint_values(posterior.field, sampled.xy, np.random.default_rng(analysis.seed))
        rest += fixed @ posterior.ensemble[:, : fixed.shape[1]].T
        if CONSTANT_SURFACE in posterior.trend.arguments:
            of_place = posterior.trend.columns(CONSTANT_SURFACE, fixed[:, 0], sampled.xy)
            rest += of_place @ posterior.ensemble.T
        terms = {
            name: posterior.trend.columns(name, x, sampled.xy) @ posterior.ensemble.T
            for name, x in sampled.inputs.items()
        }
    own = terms.pop(COVARIATE_SURFACE)
    rest += sum(terms.values())
    return rest + own, rest.mean(axis=0)


def _site_rows(analysis: Analysis, rng: np.random.Generator) -> Array:
    assert analysis.observed is not None and analysis.covariate is not None
    places = Places(analysis.frame, analysis.observed.xy)
    if len(places) <= _SITES:
        return np.arange(len(places))
    values = analysis.observed.as_measured(analysis.covariate.values_at(places), slice(None))
    return np.union1d(rng.permutation(len(places))[:_SITES], [values.argmin(), values.argmax()])


def supported_cells(analysis: Analysis, most: int = _CELLS, least: int = _CELLS // 4) -> Places:
    """Evenly spaced cells of the supported area: about `most`, and if it has them over `least`."""
    grid, window = analysis.grid, analysis.window
    spans = grid.covering(grid.bounds if window is None else window.bounds)
    count = grid.size if window is None else window.area / (grid.dx * grid.dy)
    step = max(round(np.sqrt(count / most)), 1)
    while True:
        cells = cells_of(*(np.arange(span.start + step // 2, span.stop, step) for span in spans))
        places = Places.on(analysis.frame, grid, cells)
        # Far apart, cells are cheaper to read one by one than by the window round them all.
        places = places if step <= 4 else replace(places, grid=None, cells=None)
        places = places.only(analysis.valid(places))
        places = places.only(analysis.supported(places)) if len(places) else places
        if step == 1 or len(places) > least or len(cells) > _MOST_TRIED:
            return places
        step //= 2

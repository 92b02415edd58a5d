"""Draw surfaces from the model, and data from the surfaces."""

from collections.abc import Mapping, Sequence
from numbers import Real
from types import MappingProxyType
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, warn
from geograd.common.priors import check_parameter
from geograd.families import Family, as_family, require_keywords
from geograd.fitting.options import positive, whole
from geograd.fitting.random_intercepts import factors_of
from geograd.geo.frame import Frame
from geograd.geo.grid import Grid
from geograd.geo.points import locations
from geograd.geo.window import as_window
from geograd.gp.fields.realisations import draw_at
from geograd.simulation.censoring import censor, checked_limits
from geograd.simulation.detail import detail_defaults, split_scatter
from geograd.simulation.effects import TrueEffect, effect_defaults, slope_kernel
from geograd.simulation.effort import effort_at, site_sizes
from geograd.simulation.fine_grid import FineGrid
from geograd.simulation.predictors import (
    add_predictors,
    named_predictors,
    predictor_defaults,
)
from geograd.simulation.random_intercepts import drawn_intercepts, intercept_defaults
from geograd.simulation.ranges import range_defaults, response_kernel
from geograd.simulation.time import TIME_DEFAULTS, Visits, drawn_change
from geograd.simulation.truth import Simulation
from geograd.theory.laws import BivariateProcess, kernels

# Without a grid the draw is dense, and its cost grows as the cube of the points.
_MOST_SCATTERED = 3000
# Cells are cut finer for accuracy only up to this many nodes, which keeps the draw quick.
_QUICK_NODES = 1_000_000


def simulate(
    points: int | gpd.GeoDataFrame | gpd.GeoSeries | None = None,
    *,
    family: str = "gaussian",
    window: Any = None,
    resolution: float | None = None,
    crs: Any = None,
    trials: Any = None,
    exposure: Any = None,
    seed: int = 0,
    effect: str | None = None,
    detail: bool | str = "auto",
    censored: float | tuple[float | None, float | None] | None = None,
    random: str | Sequence[str] | None = None,
    time: str | Sequence[Any] | None = None,
    predictors: str | Sequence[str] | Mapping[str, xr.DataArray] | None = None,
    **parameters: float,
) -> Simulation:
    """Simulate a covariate, a response and their true gradients.

    ``X = alpha0 + w_x`` and ``Z = beta0 + beta1 X + f(X) + b (X - mean X) + w_y``, with
    independent Matérn processes. There is no f or b unless it is asked for.
    Values and gradients at sites and cell centres have exactly their joint law.

    Parameters
    ----------
    points : int, GeoDataFrame or GeoSeries, optional
        The number of random sites, 200 by default, or the sites themselves (without
        `resolution` only). Leave it out for ``"lgcp"``, where the intensity decides.
    family : str
        Any that `fit` takes, but "auto".
    window : (west, south, east, north), polygon, GeoSeries or GeoDataFrame, optional
        By default the bounds of the given sites, or else ``(0, 0, 10, 10)``.
    resolution : float, optional
        The cell size, in metres, of a covariate raster and of true maps. ``"lgcp"`` needs one,
        as do more than 3,000 sites. Sites then lie on a lattice finer than the cells.
    crs : optional
        A projected CRS that is true to scale over the window. By default that of `points` or
        `window`, if any.
    trials, exposure : number, array or str, optional
        For ``"binomial"`` (10 by default) and for counts: one value, one for each site, or a column
        of `points`. They become a column of that name. A pattern's exposure is a raster of effort.
    seed : int
    effect : {"linear", "curved", "varying", "both"}, optional
        Adds f, with ``sigma2_f`` (1) and ``phi_f`` (1.2 over the sd of X), or b, with ``sigma2_b``
        (0.25 over ``sigma2_x``) and ``phi_b`` (a range of the window's longer side). Giving one
        of those parameters adds its term too.
    detail : {"auto", True, False}
        Adds fine-scale detail to the data, and not to the true values. It has ``range_detail`` (a
        twentieth of the window's longer side), and ``detail_share`` (0.5) of the scatter or, in a
        family with none, ``sigma2_detail`` (0.25). Giving one of those adds it too.
    censored : number or (lower, upper), optional
        For ``"gaussian"`` and ``"lognormal"``: a limit of detection, or two limits, of which one
        may be None. A value beyond one is given as that limit, with its sign in ``censored``.
    random : str or list of str, optional
        Random intercepts, as in `fit`, each with the variance ``sigma2[NAME]`` (0.25). They are
        columns of `points`, or else are made with the square root of the count as their number of
        levels. The true values and maps hold them at 0.
    time : list of years, or str, optional
        Every site is surveyed in each of the years, which go in the column ``year``. A name is a
        column of `points`, or else is made, with each site in one of the years 2001 to 2010. Z
        gains ``beta_t`` (0.05) a year, ``beta1`` gains ``beta1_t`` (0), and the years differ in
        both, by ``sigma2[year]`` (0.04) and ``sigma2[year:effect]`` (0.01).
    predictors : list of str, or dict of rasters, optional
        Further predictors, which need a `resolution`. A name alone is drawn as X is. Each has the
        slope ``beta[NAME]`` (0.5 over its sd), and ``sigma2_f[NAME]`` or ``phi_f[NAME]`` adds a
        curve. Give those as ``**{"beta[NAME]": 0}``.
    **parameters : float
        ``alpha0`` (0), ``sigma2_x`` (1), ``phi_x`` (10.5 over the window's longer side), ``nu_x``
        (1.5), ``tau2_x`` (0), ``beta0`` (0), ``beta1`` (0.5), ``sigma2_y``, ``phi_y`` and ``nu_y``
        (as for x), and for ``"gaussian"`` ``tau2`` (0). The defaults are the paper's simulation.
        ``sigma2_y2`` (1) or ``phi_y2`` (a quarter of ``phi_y``) adds a field of a longer range, and
        ``sigma2_y3`` or ``phi_y3`` a third. ``ratio_y`` (2) or ``bearing_y`` (0) stretches all.
        ``"lognormal"`` has ``tau2`` (0) on the log scale, ``"student"`` has ``tau2`` (0.1) and
        ``student_df`` (4), and ``"negbin"`` has ``negbin_size`` (3). ``"tweedie"`` has
        ``tweedie_power`` (1.5) and ``tweedie_dispersion`` (2).

    Examples
    --------
    >>> simulated = simulate(50, family="probit", resolution=0.5, beta1=-1)
    >>> simulated
    <Simulation: probit, 50 points, 20 x 20 cells>
    >>> simulated.true_maps().sensitivity.shape
    (20, 20)
    """
    kind = as_family(family)
    _check_options(points, kind, resolution, seed)
    require_keywords(kind, trials=trials, exposure=exposure)
    limits = None if censored is None else checked_limits(kind, censored)
    sites = points if isinstance(points, gpd.GeoDataFrame | gpd.GeoSeries) else None
    count = len(sites) if sites is not None else int(200 if points is None else points)
    given = exposure if trials is None else trials
    sizes = None if kind.is_pattern else site_sizes(kind, given, sites, count)
    area = _window(window, sites, crs)
    frame = _frame(area)
    corners = frame.to_plane(area.total_bounds.reshape(2, 2))
    labelled = sites if isinstance(sites, gpd.GeoDataFrame) else None
    factors, side = factors_of(random, kind, labelled), float(np.ptp(corners, axis=0).max())
    further = named_predictors(predictors, resolution)
    added = intercept_defaults(factors) | ({} if time is None else TIME_DEFAULTS)
    added |= predictor_defaults(further, parameters)
    values = _complete(parameters, kind, effect, detail, added, side)
    process = BivariateProcess.from_parameters(values)
    of_x, of_y = kernels(process)[0], response_kernel(values)
    for_x, for_y, rng, for_f, for_b, for_levels = np.random.default_rng(seed).spawn(6)
    of_b, (of_d, noise) = slope_kernel(values), split_scatter(kind, values)

    covariate = on_grid = None
    rasters: dict[str, xr.DataArray] = {}
    if resolution is None:
        xy = _scattered(count, sites, area, rng)
        plane = frame.to_plane(xy)
        b = None if of_b is None else draw_at(of_b, plane, for_b)
        fields = draw_at(of_x, plane, for_x), b, draw_at(of_y, plane, for_y)
        at_points, true_effect = _surfaces(*fields, values, slice(None), for_f)
        d: Any = 0 if of_d is None else draw_at(of_d, plane, for_y)[0]
    else:
        lattice = _lattice(area, frame, resolution, None if kind.is_pattern else count, process)
        if kind.is_pattern:
            sampled: Any = lattice.inside()
        else:
            xy, (row, column) = lattice.sites(count, np.indices(lattice.nodes.shape), rng)
            sampled = row, column
        b = None if of_b is None else lattice.draw(of_b, for_b)
        fields = lattice.draw(of_x, for_x), b, lattice.draw(of_y, for_y)
        fine, true_effect = _surfaces(*fields, values, sampled, for_f)
        rasters = add_predictors(fine[-1], further, lattice, of_x, values, sampled, for_x)
        d = np.zeros(fine.shape[-2:]) if of_d is None else lattice.draw(of_d, for_y)[0]
        if kind.is_pattern:
            effort = effort_at(lattice.nodes, exposure) * np.exp(d)
            xy, at_points = lattice.pattern(fine, rng, effort)
        else:
            at_points, d = fine[..., row, column], d[row, column]
        on_grid = lattice.at_centres(fine)
        seen = rng.normal(on_grid[0, 0], np.sqrt(values["tau2_x"]))
        covariate = lattice.grid.dataset({"covariate": (seen, {})}, {})["covariate"]
        on_grid[..., ~lattice.at_centres(lattice.inside())] = np.nan

    labels, intercepts = drawn_intercepts(factors, labelled, len(xy), values, for_levels)
    d, index, trend = d + intercepts, None if sites is None else sites.index, None
    if time is not None:
        visits = Visits.of(time, kind, labelled, len(xy), for_levels)
        site, index = visits.site, index if len(visits.site) == len(xy) else None
        labels = {name: cells[site] for name, cells in labels.items()} | {visits.name: visits.cells}
        d, sizes = np.broadcast_to(d, len(xy))[site], None if sizes is None else sizes[site]
        xy, at_points = xy[site], at_points[..., site]
        trend, change = drawn_change(visits, at_points[0, 0], values, for_levels)
        d = d + change
    table = gpd.GeoDataFrame(
        _observed(at_points, d, kind, sizes, noise, rng) | labels,
        geometry=gpd.points_from_xy(*xy.T, crs=area.crs),
        index=index,
    )
    if limits is not None:
        table = table.assign(**censor(table["response"].values, *limits))
    fixed = MappingProxyType(values)
    return Simulation(
        kind.name,
        fixed,
        table,
        covariate,
        area,
        predictors=rasters,
        _at_points=at_points,
        _on_grid=on_grid,
        _link=kind.link,
        _effect=true_effect,
        _trend=trend,
    )


def _check_options(points: Any, family: Family, resolution: Any, seed: Any) -> None:
    whole("seed", seed, 0)
    if resolution is not None:
        positive("resolution", resolution)
    if family.is_pattern and (points is not None or resolution is None):
        raise GeogradError(
            "A point pattern is drawn from its intensity on a grid. Give a resolution, leave"
            " points out, and use beta0 to set how many there are."
        )
    if isinstance(points, gpd.GeoDataFrame | gpd.GeoSeries):
        if resolution is not None:
            raise GeogradError(
                "With a resolution, simulate places the sites itself. Give points as a count, or"
                " leave resolution out."
            )
        if points.empty:
            raise GeogradError("points is empty. Give at least one site.")
    elif points is not None and not (isinstance(points, int | np.integer) and points > 0):
        raise GeogradError(f"points must be a positive count or a GeoDataFrame, not {points!r}.")


def _window(window: Any, sites: Any, crs: Any) -> gpd.GeoSeries:
    stated = (crs, getattr(sites, "crs", None), getattr(window, "crs", None))
    try:
        crs = gpd.GeoSeries(crs=next((one for one in stated if one is not None), None)).crs
    except RuntimeError as error:
        raise GeogradError(f"Unknown CRS {crs!r}. Give a code such as 'EPSG:32617'.") from error
    if window is None and sites is not None:
        xy = _located(sites, crs)
        reach = np.ptp(xy, axis=0).max() * 1e-9 or 5
        window = (*(xy.min(axis=0) - reach), *(xy.max(axis=0) + reach))
    if window is None or isinstance(window, tuple | list | np.ndarray):
        window = _box((0, 0, 10, 10) if window is None else window)
    if isinstance(window, shapely.Geometry):
        window = gpd.GeoSeries([window], crs=crs)
    polygon = as_window(window, crs)
    shapely.prepare(polygon)
    return gpd.GeoSeries([polygon], crs=crs)


def _box(bounds: Any) -> shapely.Polygon:
    numbers = len(bounds) == 4 and all(
        isinstance(b, Real) and np.isfinite(float(b)) for b in bounds
    )
    if not (numbers and bounds[0] < bounds[2] and bounds[1] < bounds[3]):
        raise GeogradError(f"window must be (west, south, east, north) or a polygon, not {bounds}.")
    return shapely.box(*bounds)


def _frame(area: gpd.GeoSeries) -> Frame:
    frame = Frame.around(area.crs, tuple(area.total_bounds))
    if not frame.is_flat:
        raise GeogradError(
            f"{area.crs.name} is not true to scale over this window. Simulate in a local"
            " projection such as the window's UTM zone (crs=), and reproject afterwards."
        )
    return frame


def _complete(
    given: Mapping[str, float],
    family: Family,
    effect: Any,
    detail: Any,
    added: Mapping[str, float],
    side: float,
) -> dict[str, float]:
    values = {"alpha0": 0.0, "sigma2_x": 1.0, "phi_x": 10.5 / side, "nu_x": 1.5, "tau2_x": 0.0}
    values |= {"beta0": 0.0, "beta1": 0.5, "sigma2_y": 1.0, "phi_y": 10.5 / side, "nu_y": 1.5}
    values |= {**family.parameters, **effect_defaults(effect, given, side)}
    values |= range_defaults(given, values) | detail_defaults(detail, given, family, side)
    values |= added
    for name, value in given.items():
        if name not in values:
            known = ", ".join(values)
            raise GeogradError(
                f"This {family.name} model has no parameter {name!r}. It has {known}."
            )
        values[name] = check_parameter(name, value)
    return values


def _located(sites: Any, crs: Any) -> Array:
    xy = locations(sites, crs, None)
    if not np.isfinite(xy).all():
        raise GeogradError("Some of the points have no geometry. Remove those rows.")
    return xy


def _scattered(count: int, sites: Any, area: gpd.GeoSeries, rng: np.random.Generator) -> Array:
    if count > _MOST_SCATTERED:
        raise GeogradError(
            f"Without a grid, simulate takes at most {_MOST_SCATTERED:,} points, not {count:,}."
            " Give a resolution, with points as a count."
        )
    if sites is not None:
        return _located(sites, area.crs)
    return rng.permutation(shapely.get_coordinates(area.sample_points(count, rng=rng)))


def _lattice(
    area: gpd.GeoSeries,
    frame: Frame,
    resolution: float,
    sites: int | None,
    process: BivariateProcess,
) -> FineGrid:
    """Fine enough to scatter the sites, or else for tangent planes to follow the intensity."""
    size = resolution / frame.jacobian(area.total_bounds[None, :2])[0, 0, 0]
    grid, polygon = Grid.over(tuple(area.total_bounds), size, size, area.crs), area.iloc[0]
    affordable = _odd_above(np.sqrt(_QUICK_NODES / grid.size) - 2)
    if sites is not None:
        needed = _odd_above(size * np.sqrt(2 * sites / polygon.area))
        return FineGrid(grid, resolution, max(needed, min(3, affordable)), polygon)
    phi = max(process.phi_y, process.phi_x if process.beta1 else 0)
    lattice = FineGrid(
        grid, resolution, min(_odd_above(resolution * phi / 0.1), affordable), polygon
    )
    if lattice.step * phi > 0.5:
        warn(
            "The range is too short for this window, so the pattern follows its intensity only"
            " roughly at short distances. Use a smaller phi or a finer resolution."
        )
    return lattice


def _odd_above(value: float) -> int:
    return max(2 * int(np.ceil((value - 1) / 2)) + 1, 1)


def _surfaces(
    w_x: Array,
    b: Array | None,
    w_y: Array,
    values: Mapping[str, float],
    sampled: Any,
    rng: np.random.Generator,
) -> tuple[Array, TrueEffect]:
    """X, then b if there is one, then Z, with their gradients. The processes are overwritten.

    `sampled` indexes the places that make up the sampled ground.
    """
    w_x[0] += values["alpha0"]
    w_y[0] += values["beta0"]
    if b is not None:
        b[0] -= b[0][sampled].mean()
    effect = TrueEffect.drawn(values, w_x[0], sampled, rng)
    effect.add(w_y, w_x, b)
    return np.stack([w_x, w_y] if b is None else [w_x, b, w_y]), effect


def _observed(
    surfaces: Array,
    departures: Array | float,
    family: Family,
    sizes: Array | None,
    values: Mapping[str, float],
    rng: np.random.Generator,
) -> dict[str, Array]:
    x, z = surfaces[[0, -1], 0]
    columns = {"covariate": rng.normal(x, np.sqrt(values["tau2_x"]))}
    if not family.is_pattern:
        columns["response"] = family.draw(
            z + departures, np.ones(len(z)) if sizes is None else sizes, values, rng
        )
    if sizes is not None:
        columns[str(family.size_keyword)] = sizes
    return columns

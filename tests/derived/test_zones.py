import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import ndtri

from geograd import GeogradError
from geograd.derived.zones import zones
from geograd.geo.grid import Grid


def maps_of(positive, crs=None, corner=(0, 100), size=2.0):
    positive = np.array(positive, "float32")
    grid = Grid(crs and pyproj.CRS(crs), *corner, size, size, positive.shape)
    sensitivity = np.sign(positive - 0.5) * (1 + np.indices(positive.shape)[1] ** 2)
    return grid.dataset({"p_positive": (positive, {}), "sensitivity": (sensitivity, {})}, {})


SMALL = maps_of([[1, 1, 1, 0.5], [0.9, np.nan, 0.6, 0.0], [0.5, 0.5, 0.2, 0.1]])


def test_a_small_map_worked_by_hand():
    # Widened, the errors are 0.004 four times, 0.122 twice and 0.222: means of 0.044, then 0.069.
    found = zones(SMALL)
    assert found.relation.tolist() == ["follows", "opposes"]
    assert found.cells.tolist() == [4, 2]
    assert found["area"].tolist() == pytest.approx([16, 8])
    assert found.sensitivity.tolist() == [1.5, -10]
    assert found.error_probability[1] == pytest.approx((0.1 + 1 / 512) / 2)
    assert found.geometry[0].equals(shapely.box(0, 98, 6, 100) | shapely.box(0, 96, 2, 98))
    assert zones(SMALL, 0.065).cells.sum() == 6
    assert zones(SMALL, 0.07).cells.sum() == 7
    assert zones(SMALL, 0.01).cells.sum() == 4


def test_sure_cells_do_not_buy_room_for_coin_tosses():
    positive = np.ones((10, 10))
    positive[0, :3] = 0.55
    assert zones(maps_of(positive)).cells.sum() == 97


@given(arrays(int, (9, 8), elements=st.integers(0, 256)), st.floats(0.005, 0.3))
def test_zones_are_valid_within_the_rate_and_blind_to_layout(draws, fdr):
    maps = maps_of(draws / 256)
    found = zones(maps, fdr)
    assert found.is_valid.all()
    np.testing.assert_allclose(found.geometry.area, 4 * found.cells)
    assert found.cells @ found.error_probability <= fdr * found.cells.sum()
    turned = maps.isel(y=slice(None, None, -1), x=slice(None, None, -1)).transpose("x", "y")
    assert zones(turned.chunk(4), fdr).equals(found)


def test_calibrated_probabilities_give_the_stated_share_of_wrong_signs():
    rng = np.random.default_rng(0)
    chance = rng.beta(0.4, 0.4, (150, 150))
    maps = maps_of(rng.binomial(256, chance) / 256)
    truly_positive = rng.random(chance.shape) < chance
    found = zones(maps)
    x, y = np.meshgrid(maps.x, maps.y)
    zone, cell = shapely.STRtree(shapely.points(x, y).ravel()).query(found.geometry, "contains")
    wrong = (found.relation.to_numpy()[zone] == "follows") != truly_positive.ravel()[cell]
    stated = np.average(found.error_probability, weights=found.cells)
    assert 0.03 < stated < 0.05
    assert wrong.mean() == pytest.approx(stated, abs=0.006)


@pytest.mark.parametrize(
    ("crs", "corner", "size"),
    [(4326, (10, 65), 0.25), (3857, (1e6, 8.4e6), 500.0), (2264, (2e6, 7e5), 100.0)],
)
def test_areas_are_square_metres_on_the_ground(crs, corner, size):
    found = zones(maps_of(np.repeat([1, 0], 200).reshape(20, 20), crs, corner, size))
    outlines = found.geometry.segmentize(size).to_crs(4326)
    geod = pyproj.Geod(ellps="WGS84")
    expected = [abs(geod.geometry_area_perimeter(outline)[0]) for outline in outlines]
    np.testing.assert_allclose(found["area"], expected, rtol=1e-3)


@pytest.mark.parametrize(("dimension", "column"), [("species", "species"), ("area", "group")])
def test_each_group_of_a_stack_has_its_own_rate(dimension, column):
    stack = xr.concat([SMALL, SMALL * 0 + 0.5, SMALL * 0 + 1], dimension)
    found = zones(stack.assign_coords({dimension: ["a", "b", "c"]}))
    assert found[column].tolist() == ["a", "a", "c"]
    assert found.cells.tolist() == [4, 2, 11]


def test_no_zone_gives_an_empty_table_with_the_same_columns():
    found = zones(maps_of(np.full((3, 3), 0.6), 32632, (5e5, 5e6)))
    assert found.empty
    assert found.crs == 32632
    assert list(found) == list(zones(SMALL))


@pytest.mark.parametrize("fdr", [0, 1e-4, 0.5, 5, np.nan, "0.05"])
def test_a_senseless_rate_is_refused(fdr):
    with pytest.raises(GeogradError, match="fdr must"):
        zones(SMALL, fdr)


def test_maps_without_the_probability_are_refused():
    with pytest.raises(GeogradError, match="need p_positive"):
        zones(SMALL[["sensitivity"]])


def test_unsupported_ground_neither_joins_zones_nor_buys_room():
    maps = maps_of([[1] * 8 + [0.85, 0.99]])
    assert zones(maps).cells.sum() == 10
    maps["support"] = ("y", "x"), [[0] * 8 + [1, 1]]
    assert zones(maps).cells.tolist() == [1]
    assert zones(maps).geometry[0].bounds[0] == 18


def test_zones_of_the_effect_follow_its_own_sign():
    maps = SMALL.assign(p_effect_positive=1 - SMALL.p_positive, effect=-2 * SMALL.sensitivity)
    table = maps.spgrad.zones(of="effect")
    assert table.relation.tolist() == ["opposes", "follows"]
    assert table.effect.tolist() == [-3, 20]
    with pytest.raises(GeogradError, match="p_effect_positive and effect"):
        SMALL.spgrad.zones(of="effect")
    with pytest.raises(GeogradError, match="not of 'slope'"):
        maps.spgrad.zones(of="slope")


def with_response(response, family, link=0, **grid):
    """Maps whose sign is sure everywhere."""
    response = np.atleast_2d(np.array(response, "float32"))
    maps = maps_of(np.ones(response.shape), **grid)
    return maps.assign(response=(("y", "x"), response)).assign_attrs(family=family, link=link)


def covered(maps, **options):
    """Which cells lie in a zone."""
    x, y = np.meshgrid(maps.x, maps.y)
    return shapely.contains_xy(maps.spgrad.zones(**options).union_all(), x, y).ravel().tolist()


# Of a total of 1,000, the three emptiest hold 9 and the four emptiest 20.
DENSITY = [500, 1, 480, 3, 11, 5]


@pytest.mark.parametrize("family", ["lgcp", "poisson", "negbin", "lognormal"])
def test_the_emptiest_ground_is_left_out_under_a_log_link(family):
    for maps in (with_response(DENSITY, family), with_response(np.log(DENSITY), family, link=1)):
        assert covered(maps) == [1, 0, 1, 0, 1, 0]
        assert covered(maps, negligible=0.005) == [1, 0, 1, 0, 1, 1]
        assert all(covered(maps, negligible=0))


def test_no_ground_is_negligible_under_the_identity_link_or_without_the_response():
    assert all(covered(with_response(DENSITY, "gaussian")))
    assert all(covered(with_response(DENSITY, "poisson").drop_vars("response")))


@pytest.mark.parametrize("family", ["probit", "binomial"])
def test_a_probability_loses_its_fullest_ground_too(family):
    chance = np.array([0.001, 0.02, 0.1, 0.5, 0.9, 0.98, 0.999])
    for maps in (with_response(chance, family), with_response(ndtri(chance), family, link=1)):
        assert covered(maps) == [0, 0, 1, 1, 1, 0, 0]


def test_extrapolation_is_no_part_of_the_total():
    maps = with_response([*DENSITY, 1e9], "poisson")
    maps["support"] = ("y", "x"), [[1] * 6 + [0]]
    assert covered(maps) == [1, 0, 1, 0, 1, 0, 0]


def test_the_total_weighs_cells_by_their_ground_area():
    # The top row, at 75 degrees north, holds 2.2% of the sum of the values but 0.7% of the total.
    maps = with_response([[0.09], [1], [1], [1], [1]], "lgcp", crs=4326, corner=(0, 82.5), size=15)
    assert covered(maps) == [0, 1, 1, 1, 1]


@given(arrays(int, (5, 6), elements=st.integers(0, 12)), st.floats(0, 0.3))
def test_as_much_is_left_out_as_the_share_allows_and_no_more(powers, share):
    density = 2.0 ** powers.ravel()
    kept = np.array(covered(with_response(2.0**powers, "lgcp"), negligible=share))
    assert density[~kept].sum() <= share * density.sum() * (1 + 1e-9)
    assert density[density <= density[kept].min()].sum() > share * density.sum() * (1 - 1e-9)


def test_attributed_is_the_share_where_the_effect_surely_agrees():
    maps = maps_of([[1, 1, 1, 1, 0.5, 0, 0, 0]])
    assert zones(maps).attributed.isna().all()
    chance = np.array([[0.975, 0.97, 0.0, 0.5, 1, 0.025, 0.0, 1]], "float32")
    found = zones(maps.assign(p_effect_positive=(("y", "x"), chance)))
    assert list(found)[-2:] == ["geometry", "attributed"]
    assert found.attributed.tolist() == pytest.approx([1 / 4, 2 / 3])


def test_each_group_has_its_own_total_also_when_read_from_disk(tmp_path):
    parts = [with_response(np.log(DENSITY) + shift, "lgcp", link=1) for shift in (0, 9)]
    parts = [part.assign(p_effect_positive=part.p_positive * i) for i, part in enumerate(parts)]
    xr.concat(parts, "species").assign_coords(species=["a", "b"]).to_netcdf(tmp_path / "maps.nc")
    with xr.open_dataset(tmp_path / "maps.nc") as maps:
        found = maps.spgrad.zones().groupby("species")
    assert found.cells.sum().tolist() == [3, 3]
    assert found.attributed.mean().tolist() == [0, 1]


@pytest.mark.parametrize("negligible", [-0.1, 0.5, 1, np.nan, None, "0.01"])
def test_a_senseless_negligible_share_is_refused(negligible):
    with pytest.raises(GeogradError, match="negligible is a share"):
        SMALL.spgrad.zones(negligible=negligible)

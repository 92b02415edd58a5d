import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from geograd import GeogradError
from geograd.cli.layers import NamedInput, named_sources
from geograd.cli.values import (
    parse_bands,
    parse_direction,
    parse_priors,
    parse_quantities,
    parse_voids,
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("uphill", "uphill"), ("135", 135.0), ("-45.5", -45.5), ("1, -2", (1.0, -2.0))],
)
def test_directions(text, expected):
    assert parse_direction(text) == expected


def test_a_vector_has_two_parts():
    with pytest.raises(GeogradError, match="EAST,NORTH"):
        parse_direction("1,2,3")


def test_quantities_may_be_listed_or_repeated():
    assert parse_quantities(["a, b", "c", "a,"]) == ["a", "b", "c"]
    assert parse_quantities([]) is None


def test_priors_have_the_laws_that_were_asked_for():
    priors = parse_priors(
        [
            "tau2=0",
            "phi_y = min_contrast",
            "sigma2_y=invgamma(3, scale=0.1)",
            "beta1=scipy.stats.norm(-2, 10)",
            "beta0=truncnorm(0, inf)",
        ]
    )
    assert priors["tau2"] == 0
    assert priors["phi_y"] == "min_contrast"
    assert priors["sigma2_y"].mean() == pytest.approx(0.1 / (3 - 1))
    assert (priors["beta1"].mean(), priors["beta1"].std()) == (-2, 10)
    assert priors["beta0"].mean() == pytest.approx(math.sqrt(2 / math.pi))


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_number_fixes_a_parameter(number):
    assert parse_priors([f"beta1={number!r}"]) == {"beta1": number}


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("tau2", "expected NAME=VALUE"),
        ("tau2=", "expected NAME=VALUE"),
        ("tau2=nan", "not a number"),
        ("tau2=gamma", "not a number"),
        ("tau2=gamma(2", "cannot be read"),
        ("tau2=gama(2)", "no continuous distribution called gama"),
        ("tau2=poisson(2)", "no continuous distribution"),
        ("tau2=gamma()", r"gamma\(a, loc=0, scale=1\)"),
        ("tau2=gamma(2, rate=1)", "do not match"),
        ("tau2=gamma(-2)", "out of its range"),
        ("tau2=gamma(1 + 1)", "not a number"),
    ],
)
def test_bad_priors(text, complaint):
    with pytest.raises(GeogradError, match=complaint):
        parse_priors([text])


@pytest.mark.parametrize("form", ["{}", "norm({})", "norm(scale={})"])
def test_a_prior_is_never_executed(form, tmp_path):
    call = f"open({str(tmp_path / 'made')!r}, 'w')"
    with pytest.raises(GeogradError):
        parse_priors(["beta1=" + form.format(call)])
    assert not (tmp_path / "made").exists()


def test_rasters_columns_and_polygons_are_told_apart(tmp_path):
    odd, rock = tmp_path / "year=2020.tif", tmp_path / "rock.gpkg"
    odd.touch()
    rock.touch()
    texts = ["maps/soil.tif", "wet=C:/a=b.tif", str(odd), "obs.id", "x=y", "when=obs.id"]
    texts += [f"{rock}:osm:kind", 'rain=NETCDF:"f.nc":pr']
    assert named_sources(texts, ["obs.id", "x=y"], "--adjust") == {
        "soil": NamedInput("maps/soil.tif"),
        "wet": NamedInput("C:/a=b.tif"),
        "year=2020": NamedInput(str(odd)),
        "obs.id": NamedInput(column="obs.id"),
        "x=y": NamedInput(column="x=y"),
        "when": NamedInput(column="obs.id"),
        "osm:kind": NamedInput(str(rock), "osm:kind"),
        "rain": NamedInput('NETCDF:"f.nc":pr'),
    }


def test_nothing_given_twice_is_lost():
    with pytest.raises(GeogradError, match="twice"):
        parse_priors(["tau2=0", "tau2=1"])
    with pytest.raises(GeogradError, match="two called 'soil'"):
        named_sources(["a/soil.tif", "b/soil.tif"], [], "--adjust")
    with pytest.raises(GeogradError, match="twice for RASTER"):
        parse_bands(["1", "2"])


def test_numbers_by_raster():
    assert parse_voids(["-9999", "soil=0,1", "soil=2"]) == {None: [-9999], "soil": [0, 1, 2]}
    assert parse_bands(["2", "soil=clay"]) == {None: 2, "soil": "clay"}
    with pytest.raises(GeogradError, match="takes a number"):
        parse_voids(["none"])

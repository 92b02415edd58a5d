"""One rule for labels, in every format and for groups, classes and filters alike."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

import geograd
from geograd.geo.attributes import numbers_or_codes
from geograd.geo.labels import labels_of, report_labels

pytestmark = pytest.mark.filterwarnings("error:Column:geograd.GeogradWarning")
KNOWN = {"sigma2_y": 1, "phi_y": 0.5, "tau2": 0.1}
FORMATS = ["csv", "xlsx", "gpkg", "shp", "geojson", "parquet"]


def points(cells, name="a"):
    x, y, t = np.random.default_rng(0).uniform(1, 9, (3, len(cells)))
    table = {"x": x, "y": y, "t": t, name: cells}
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(x, y), crs=32617)


def saved(frame, path):
    table = pd.DataFrame(frame.drop(columns="geometry"))
    writers = {".csv": table.to_csv, ".xlsx": table.to_excel, ".parquet": frame.to_parquet}
    writers.get(path.suffix, frame.to_file)(path, index=False)
    return path


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["1.1", "1.10", "1.2", "2.1"], None),
        (["1.10", "1.2", "2.1"], None),
        (["1E2", "10E1", "2E1"], None),
        (["7", "07", "007"], None),
        (["12345678901234567890123", "12345678901234567890124"], None),
        (["NA", "ZA", "BW"], None),
        (["Na", "K", "None"], None),
        (["+", "-", "++"], None),
        (["Ridge", "Ridge ", "\xa0Ridge\u200b", "Mill"], ["Ridge"] * 3 + ["Mill"]),
        (["Ann", "NA", " ", "Bo"], ["Ann", None, None, "Bo"]),
    ],
)
def test_a_label_is_the_same_in_every_format_and_use(tmp_path, suffix, cells, labels):
    expected = (labels or cells) * 3
    path = saved(points(cells * 3), tmp_path / f"a.{suffix}")
    frame = geograd.read_points(path)
    assert [None if pd.isna(label) else label for label in labels_of(frame.a)] == expected
    codes, names = numbers_or_codes(frame, "a")
    assert [names.get(code) for code in codes] == expected
    label = expected[0]
    for where in [f"a = '{label}'", f"a IN ('{label} ')"] + [f"a = {label}"] * label[0].isdigit():
        assert len(geograd.read_points(path, where=where)) == expected.count(label)
    assert len(geograd.read_points(path, where="a IS NOT NULL")) == sum(map(bool, expected))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["5.1", "5.10", "6.03"], [5.1, 5.1, 6.03]),
        (["5.1", "5.10", "4.58", "6.72"], [5.1, 5.1, 4.58, 6.72]),
        (["0.5", "0.50", "1"], [0.5, 0.5, 1]),
        (["1", "1.0", "2"], [1, 1, 2]),
        (["1.10", "1.20", "2.10"], [1.1, 1.2, 2.1]),
        (["1e3", "1000", "5"], [1000, 1000, 5]),
    ],
)
def test_measurements_stay_numbers_however_they_were_typed(tmp_path, cells, values):
    assert (
        geograd.read_points(saved(points(cells * 9), tmp_path / "a.csv")).a.tolist() == values * 9
    )


def test_a_column_named_as_labels_keeps_its_spelling(tmp_path):
    path = saved(points(["1.10", "1.20", "0.05"], "plotID"), tmp_path / "a.csv")
    assert geograd.read_points(path).plotID.tolist() == ["1.10", "1.20", "0.05"]


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "fgb", "parquet", "csv"])
def test_long_identifiers_survive_a_null(tmp_path, suffix):
    first = 617700169958293503
    cells = [None, first, first + 1, first + 1, first + 2]
    path = saved(points(pd.array(cells, "Int64")), tmp_path / f"a.{suffix}")
    if suffix == "parquet":  # As other programs write it, with no word of pandas' types.
        table = pyarrow.parquet.read_table(path)
        geo = {b"geo": table.schema.metadata[b"geo"]}
        pyarrow.parquet.write_table(table.replace_schema_metadata(geo), path)
    assert sorted(labels_of(geograd.read_points(path).a).dropna()) == list(map(str, cells[1:]))
    for where, count in [(f"a = {first + 1}", 2), (f"a = '{first}'", 1), (f"a > {first}", 3)]:
        assert len(geograd.read_points(path, where=where)) == count


def test_identifiers_that_were_already_rounded_are_warned_of():
    with pytest.warns(geograd.GeogradWarning, match="may have merged"):
        report_labels(pd.Series([6.177e17, 6.178e17]))


@pytest.mark.parametrize("other", ["RIDGE", "Ridge.", "\uff32idge"])
def test_labels_that_nearly_agree_stay_apart_with_a_warning(tmp_path, other):
    path = saved(points(["Ridge", other, "Aa", "AA"]), tmp_path / "a.csv")
    with pytest.warns(geograd.GeogradWarning, match=f"both 'Ridge' and '{other}'"):
        assert len(numbers_or_codes(geograd.read_points(path), "a")[1]) == 4
    with pytest.warns(geograd.GeogradWarning, match=f"also has '{other}'"):
        assert len(geograd.read_points(path, where="a = 'Ridge'")) == 1
    with warnings.catch_warnings(action="error", category=geograd.GeogradWarning):
        assert len(geograd.read_points(path, where=f"a IN ('Ridge', '{other}', 'Aa')")) == 3


def test_keys_of_one_length_are_classes_without_a_word():
    assert len(numbers_or_codes(points(list(map(str, range(37001, 37400)))), "a")[1]) == 399


def test_groups_and_adjustments_keep_the_same_rows():
    frame = points(["NA", "ZA", "Other"] * 20).assign(half=["a"] * 30 + ["b"] * 30)
    frame.loc[(frame.half == "b") & (frame.a == "ZA"), "a"] = "Other"
    assert sorted(geograd.fit_by(frame, "a", "t", priors=KNOWN, min_points=5)) == [
        "NA",
        "Other",
        "ZA",
    ]
    # The second half has no other code of two letters, and NA is still a country there.
    fits = geograd.fit_by(frame, "half", "t", adjust={"a": "a"}, priors=KNOWN)
    assert "gamma_y[a=NA]" in fits["b"].summary().index
    assert fits["b"].attrs["points"] == 30


@given(st.lists(st.integers(-(10**14), 10**14), min_size=1))
def test_a_whole_number_has_one_label_in_any_type(numbers):
    for dtype in ("int64", "float64", "Int64", "category", object, "string"):
        assert labels_of(pd.Series(numbers).astype(dtype)).tolist() == list(map(str, numbers))


def test_other_types_are_labelled_as_a_table_would_show_them():
    assert labels_of(pd.Series([1.1], dtype="float32")).tolist() == ["1.1"]
    assert labels_of(pd.Series(pd.to_datetime(["2020-03-01"]))).tolist() == ["2020-03-01"]


PH = [f"{value:.2f}" for value in np.random.default_rng(1).uniform(4, 7, 60)]


@pytest.mark.parametrize(
    ("cells", "shown"),
    [
        (["n.d.", *PH[1:]], "'n.d.'"),
        (["<4", "n.d.", *(cell.replace(".", ",") for cell in PH[2:])], "'<4'"),
        (["unknown", *map(str, np.arange(59) % 12 + 2000)], "'unknown'"),
        (list(map(str, np.arange(60) % 40)), "'0'"),
    ],
)
def test_text_among_the_numbers_of_an_adjustment_is_shown(cells, shown):
    with pytest.warns(geograd.GeogradWarning, match=f"{shown}.*To read it as numbers"):
        numbers_or_codes(points(cells), "a")
    assert numbers_or_codes(points(pd.Categorical(cells)), "a")[1]


def test_the_filter_that_the_warning_gives_makes_the_column_numbers(tmp_path):
    path = saved(points(["n.d.", *PH[1:]]), tmp_path / "a.csv")
    with pytest.warns(geograd.GeogradWarning) as caught:
        numbers_or_codes(geograd.read_points(path), "a")
    where = str(caught[0].message).split("the filter ")[1].split(". If")[0]
    values, labels = numbers_or_codes(geograd.read_points(path, where=where), "a")
    assert (values.tolist(), labels) == (list(map(float, PH[1:])), None)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d %b %y", "%Y%m%d", None])
def test_an_adjustment_of_dates_says_so(form):
    days = pd.Series(pd.date_range("2020-01-01", periods=40, freq="9D"))
    cells = days if form is None else days.dt.strftime(form)
    with pytest.raises(geograd.GeogradError, match=r"holds dates.*column of years"):
        geograd.fit(points(cells), "t", adjust={"a": "a"}, priors=KNOWN)
    few = cells[np.arange(40) % 4].to_numpy()
    with pytest.warns(geograd.GeogradWarning, match="holds dates"):
        assert len(numbers_or_codes(points(few), "a")[1]) == 4
    assert len(numbers_or_codes(points(pd.Categorical(few)), "a")[1]) == 4

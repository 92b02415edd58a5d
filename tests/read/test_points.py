"""Tables as people write them, filters, and the sites made from them."""

import re
import unicodedata

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from catalogue import CRS, OUTER, layer, layers, plot, sites, table, text_file, with_rows
from hypothesis import given
from hypothesis import strategies as st

from geograd.common.errors import GeogradError, GeogradWarning, recording
from geograd.geo.points import as_points, locations
from geograd.read.points import read_lines, read_points, read_polygons


@pytest.fixture
def read(tmp_path):
    def read(text, codec="utf-8", **options):
        return read_points(text_file(tmp_path / "a.csv", text, codec), **options)

    return read


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("x,y,v\n1,2,1.234\n", {}, 1.234),
        ('x,y,v\n1.5,2,"1,234"\n', {}, 1234),
        ("x;y;v\n1,5;2;1,234\n", {}, 1.234),
        ("x;y;v\n1.001,5;2;1.234\n", {}, 1234),
        ("x;y;v\n1;2;1.234\n", {"decimal": ","}, 1234),
        ("x;y;v\n1;2;1.234\n", {"decimal": "."}, 1.234),
        ("x;y;v\n10.12345;2;0,5\n", {}, 0.5),
        ("x;y;v\n1;2;\u22121\u202f234,5\n", {}, -1234.5),
        ("sep=|\nx|y|v\n1|2|1E-3\n", {}, 0.001),
        ("  x   y\tv\n  1   2\t7\n", {}, 7),
        ("# x, y in metres\nx,y,v,\r# a remark\r1,2,7\0\0,\r", {}, 7),
        ("Plots, east, north\nx,y,v\n1,2,7\n", {}, 7),
        ("x,y,v\n1,2,007\n", {}, "007"),
        ("x,y,v\n1,2,NA\n1,2,oak\n", {}, "NA"),
        ('x,y,v\n1,2,"two\nlines"\n', {}, "two\nlines"),
    ],
)
def test_a_cell_is_read_as_it_was_meant(read, text, options, expected):
    frame = read(text, **options)
    assert (frame.v[0], frame.geometry.y[0]) == (expected, 2)


@pytest.mark.parametrize(
    ("text", "refusal"),
    [
        ("x;y;v\n1;2;1.234\n", "line 2.*'1.234'.*--decimal"),
        ("x\ty\tv\n1\t2\t1,234\n", "line 2.*'1,234'.*--decimal"),
        ("x;y;v\n1,5;2;1.234\n", "--decimal"),
        ("x;y\n1,5;2\n1.5;2\n3,5;2\n", "line 3.*'1.5'"),
        ("lon,lat\n\nten,5\n", "line 3.*decimal degrees"),
        ("x,y,a,b\n1,2,3,4\n1,2,4\n", "line 3 has 3 cells"),
        ('x,y,v\n1,2,"oak\n3,4,ash\n5,6,elm\n', "line 2.*quotation mark"),
        ("x,y,easting,northing\n1,2,3,4\n", "several columns.*--x"),
        ("x,y,x\n1,2,3\n", r"several columns.*x \(1\), x \(2\)"),
        ("lon,lat\n500000,5000000\n", "named as degrees.*--crs"),
        ("wkt,v\nPOINT (1 2),1\nPOINT (1),2\n", "line 3.*not WKT"),
        ("1,2,3\n4,5,6\n", "needs a header row"),
        ("x,y\n", "no rows"),
        ("", "is empty"),
    ],
)
def test_a_doubtful_table_is_refused_at_the_line(read, text, refusal):
    with pytest.raises(GeogradError, match=refusal):
        read(text)


@given(
    st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=5), st.sampled_from([",.", ";,", "\t,"])
)
def test_numbers_survive_a_table_exactly(tmp_path_factory, values, marks):
    path = tmp_path_factory.getbasetemp() / "exact.csv"
    frame = pd.DataFrame({"x": 0.5, "y": values, "v": values})
    frame.to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    back = read_points(path)
    assert back.v.tolist() == back.geometry.y.tolist() == values


def test_an_unknown_code_page_is_never_assumed_in_silence(read):
    text = "x,y,v\n1,2,Дуб\n3,4,Ель\n"
    with pytest.warns(GeogradWarning, match="line 2.*--encoding"):
        assert read(text, "cp1251").geometry.x.tolist() == [1, 3]
    with pytest.raises(GeogradError, match="filter could miss rows"):
        read(text, "cp1251", where="v != 'Дуб'")
    assert read(text, "cp1251", where="v != 'Дуб'", encoding="cp1251").v.tolist() == ["Ель"]
    assert read(text, "utf-16-be").v.tolist() == ["Дуб", "Ель"]


def test_one_stray_byte_leaves_the_other_letters_alone(tmp_path):
    (tmp_path / "a.csv").write_bytes("x,y,v\n1,2,Peña Çöl\n".encode() + b"1,2,Bo\xeb\n")
    with pytest.warns(GeogradWarning, match="line 3.*'Boë'"):
        assert read_points(tmp_path / "a.csv").v.tolist() == ["Peña Çöl", "Boë"]


def test_labels_that_look_alike_are_alike(read):
    apart = unicodedata.normalize("NFD", "Peña\xa0Alta")
    assert len(read(f"x,y,año\n1,2,{apart}\n3,4,Peña Alta\n", where="año = 'Peña Alta'")) == 2


def test_the_crs_of_a_table_comes_from_the_option_a_sidecar_or_the_names(read, tmp_path):
    both = "x,y,lon,lat\n500000,5000000,15,45\n"
    frame = read(both)
    assert (frame.crs, frame.geometry.x[0]) == (4326, 15)
    with recording() as notes:
        locations(frame, frame.crs)
    assert any("WGS 84" in note for note in notes)
    assert read(both, crs=CRS).geometry.x[0] == 500_000
    assert read("x,y\n15,45\n").crs is None
    assert read("geom,v\nSRID=3035;POINT(1 2),1\n").crs == 3035
    (tmp_path / "a.prj").write_text(sites().crs.to_wkt("WKT1_ESRI"))
    assert read(both).crs.to_epsg() == 32633


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "kml", "parquet", "csv", "xlsx"])
def test_a_filter_means_the_same_in_every_format(suffix, tmp_path):
    path = tmp_path / f"sites.{suffix}"
    frame = sites().assign(dbh=[str(5 + n) for n in range(30)]).rename(columns={"site": "a b"})
    {
        "kml": lambda path: frame.to_file(path, driver="LIBKML"),
        "parquet": frame.to_parquet,
        "csv": table(frame).to_csv,
        "xlsx": table(frame).to_excel,
    }.get(suffix, frame.to_file)(path)
    found = read_points(path, where="\"a b\" IN ('Côte', 'it''s \"x\"') AND DBH < 12 -- small")
    assert found.value.astype(float).tolist() == frame.value[[0, 3, 6]].tolist()


@pytest.mark.parametrize(
    ("where", "refusal"),
    [
        ("\"specis\" != 'oak'", "Did you mean 'species'"),
        ('species = "oak"', "single quotes"),
        ("species = 'elm'", "No row.*'oak', 'ash'"),
        ("species is like", "cannot be used|no column"),
        ("1); DROP TABLE layer; --", "cannot be used"),
    ],
)
def test_a_bad_filter_is_refused(read, where, refusal):
    with pytest.raises(GeogradError, match=refusal):
        read("x,y,species\n1,2,oak\n3,4,ash\n", where=where)


def test_a_workbook_keeps_its_own_truth_values_and_dates(tmp_path):
    days = pd.date_range("2024-01-01", periods=30)
    table().assign(seen=[True, False] * 15, day=days).to_excel(tmp_path / "a.xlsx")
    assert read_points(tmp_path / "a.xlsx", where="day < '2024-01-04'").seen.tolist() == [1, 0, 1]


def test_each_reader_finds_its_own_layer(tmp_path):
    path = layers(tmp_path, sites=sites(), plot=plot(), road=plot().boundary)
    assert read_polygons(path).geom_type[0] == "Polygon"
    assert read_lines(path, "road").geom_type[0] == "MultiLineString"
    with pytest.raises(GeogradError, match="several layers of lines or polygons: plot, road"):
        read_lines(path)
    with pytest.raises(GeogradError, match=r"no layer 'trees'.*sites \(Point\)"):
        read_points(path, layer="trees")


def test_a_geojson_feature_that_gdal_would_skip_is_refused(tmp_path):
    text = sites().to_json().replace('"Feature"', '"feature"', 1)
    with pytest.raises(GeogradError, match="29 of the 30 features"):
        read_points(text_file(tmp_path / "a.geojson", text))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_geojson_coordinates_in_quotes_are_named_as_the_cause(tmp_path):
    text = re.sub(r"\[(\d[\d.]*),", r'["\1",', sites().to_json(), count=1)
    with pytest.warns(GeogradWarning, match="coordinates in a.geojson are in quotation marks"):
        assert read_points(text_file(tmp_path / "a.geojson", text)).geometry.isna().sum() == 1


@pytest.mark.filterwarnings("ignore")
def test_a_name_cut_by_a_shapefile_is_pointed_out(tmp_path):
    path = layer(tmp_path / "a.shp", sites().rename(columns={"value": "temperature_max"}))
    with pytest.raises(GeogradError, match=r"'temperatur'\? Shapefiles cut"):
        as_points(read_points(path), "temperature_max", CRS)


def test_dropped_rows_are_counted_by_reason_and_keep_their_data():
    frame = with_rows([None, shapely.Point(), OUTER.centroid], [1, 2, np.nan]).assign(reason="mine")
    found = as_points(frame, "value", CRS)
    found = found.drop(found.values == sites().value[7], "off the raster")
    counts = "4 of 33 points: 2 with no geometry, 1 with no value of value, 1 off the raster"
    with pytest.warns(GeogradWarning, match=counts):
        found.report()
    np.testing.assert_array_equal(found.dropped.value, [1, 2, np.nan, sites().value[7]])
    assert set(found.dropped.reason_in_input) == {"mine"}
    np.testing.assert_array_equal(found.table.get_coordinates(), found.xy)
    np.testing.assert_array_equal(found.table.value, found.values)
    assert np.isnan(locations(frame, CRS)[:, 0]).nonzero()[0].tolist() == [3, 4]


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (["present", "Absent", "absent"], ("Absent", "present")),
        (["dead", "alive", "alive"], ("alive", "dead")),
        (["detected", "not detected", "not detected"], ("not detected", "detected")),
        (["occupied", "unoccupied", "unoccupied"], ("unoccupied", "occupied")),
        (["nest", "no_nest", "no_nest"], ("no_nest", "nest")),
        ([2, 1, 1], ("1", "2")),
        (["1", "0", "0.0"], ("0", "1")),
    ],
)
def test_two_values_become_one_and_zero(labels, classes):
    frame = gpd.GeoDataFrame({"v": [*labels, None]}, geometry=gpd.points_from_xy([0] * 4, range(4)))
    found = as_points(frame, "v", None)
    assert (found.classes, found.values.tolist()) == (classes, [1, 0, 0])


def test_points_either_side_of_the_antimeridian_stay_together():
    points = gpd.GeoSeries.from_xy([179.5, -179.5, 179], [0, 1, 2], crs=4326)
    assert as_points(points, None, 4326).xy[:, 0].tolist() == [179.5, 180.5, 179]
    with pytest.raises(GeogradError, match=r"not on the globe.*swapped"):
        as_points(gpd.GeoSeries.from_xy([0, 1, 2], [120, 121, 122], crs=4326), None, 4326)

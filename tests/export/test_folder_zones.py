"""The zones of a results folder are those of the full maps, whichever maps were asked for."""

import geopandas as gpd
import pytest
from results_fits import folder_of, groups


def test_the_fit_supplies_what_the_zones_need_and_the_maps_lack(tmp_path_factory):
    folder = folder_of("groups", tmp_path_factory.getbasetemp()).project.parent
    assert not [*folder.rglob("response.tif"), *folder.rglob("p_effect_positive.tif")]
    written = gpd.read_file(folder / "vectors.gpkg", layer="zones")
    maps = groups().maps()
    expected = maps.spgrad.zones()
    assert expected.cells.sum() < maps.spgrad.zones(negligible=0).cells.sum()
    assert written.cells.tolist() == expected.cells.tolist()
    assert written.attributed.tolist() == pytest.approx(expected.attributed.tolist())
    assert list(written)[-5:] == ["group", "group_number", "zone", "attributed", "geometry"]

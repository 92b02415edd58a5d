"""A rerun keeps what the user changed, and copes with awkward folder names."""

import json
import os
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path, PurePosixPath, PureWindowsPath

import geopandas as gpd
import pytest
from matplotlib.figure import Figure
from results_maps import contents, hill

from geograd import GeogradError, GeogradWarning
from geograd.export.folder import check_folder, write_folder
from geograd.export.manifest import edited_results, sqlite_uri


@pytest.fixture(scope="module", autouse=True)
def _blank_figures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "draw", lambda figure, renderer: None)
        yield


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    return write_folder(hill(), tmp_path_factory.mktemp("template") / "wow! #1 100%").project.parent


@pytest.fixture
def earlier(template, tmp_path):
    return Path(shutil.copytree(template, tmp_path / "results"))


def rerun(folder):
    write_folder(hill()[["covariate"]], folder, overwrite=True)


def test_each_edited_file_is_kept_under_a_free_name(earlier):
    (earlier / "project.edited.qgz").write_text("last week")
    for name in ("project.qgz", "covariate_dx.qml"):
        (earlier / name).write_text(f"my {name}")
    os.utime(earlier / "overview.png", (2e9, 2e9))
    with pytest.warns(GeogradWarning, match=r"project\.qgz as project\.edited-2\.qgz"):
        rerun(earlier)
    assert (earlier / "project.qgz").read_bytes().startswith(b"PK")
    rerun(earlier)
    assert {path.name: path.read_text() for path in earlier.glob("*.edited*")} == {
        "project.edited.qgz": "last week",
        "project.edited-2.qgz": "my project.qgz",
        "covariate_dx.edited.qml": "my covariate_dx.qml",
    }


def test_without_fingerprints_an_edit_is_told_by_its_time(earlier):
    manifest = json.loads((earlier / "geograd.json").read_text())
    del manifest["fingerprints"]
    (earlier / "geograd.json").write_text(json.dumps(manifest))
    assert edited_results(earlier) == []
    later = (earlier / "geograd.json").stat().st_mtime + 1
    os.utime(earlier / "project.qgz", (later, later))
    assert edited_results(earlier) == ["project.qgz"]


def test_opening_the_geopackage_is_no_edit_and_an_edit_still_in_its_log_is_kept(earlier):
    with closing(sqlite3.connect(earlier / "vectors.gpkg")) as database:
        database.execute("PRAGMA journal_mode = WAL")
        assert edited_results(earlier) == []
        database.execute("UPDATE layer_styles SET description = 'mine'")
        database.commit()
        if sys.platform == "win32":  # An open file cannot be replaced, so it stays, with its edit.
            with pytest.raises(GeogradError, match="Close any program"):
                rerun(earlier)
            database.close()
        with pytest.warns(GeogradWarning, match=r"vectors\.edited\.gpkg"):
            rerun(earlier)
    with closing(sqlite3.connect(earlier / "vectors.edited.gpkg")) as database:
        assert database.execute("SELECT description FROM layer_styles").fetchone() == ("mine",)


def test_a_locked_raster_leaves_its_style_and_every_edit_as_they_were(earlier, monkeypatch):
    """Simulates Windows, which does not rename a file that QGIS has open."""
    (earlier / "project.qgz").write_text("mine")
    before, replace = contents(earlier), os.replace

    def locked(source, target):
        if earlier / "covariate.tif" in (Path(source), Path(target)):
            raise PermissionError(13, "in use by another program")
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(GeogradError, match="Close any program"):
        rerun(earlier)
    assert contents(earlier) == before


def test_a_folder_with_an_exclamation_mark_gets_its_layers(template, earlier):
    assert len(gpd.read_file(earlier / "vectors.gpkg", layer="covariate_arrows"))
    check_folder(template, overwrite=True)


@pytest.mark.skipif(sys.platform == "win32", reason="pyogrio takes a '!' after a drive as it is")
def test_with_nowhere_else_to_write_layers_that_is_refused_before_the_work(template, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(template))
    with pytest.raises(GeogradError, match="without '!'"):
        check_folder(template / "inner", overwrite=False)


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (r"\\server\share\a b\v.gpkg", "file:////server/share/a%20b/v.gpkg"),
        (r"\\?\UNC\server\share\v.gpkg", "file:////server/share/v.gpkg"),
        (r"C:\é#?\v.gpkg", "file:///C:/%C3%A9%23%3F/v.gpkg"),
        (r"\\?\C:\v.gpkg", "file:///C:/v.gpkg"),
    ],
)
def test_windows_paths_become_uris_with_no_host(path, uri):
    assert sqlite_uri(PureWindowsPath(path)) == uri


@pytest.mark.skipif(sys.platform == "win32", reason="on Windows it would need a real share")
def test_sqlite_opens_the_uri_of_a_share(template):
    """On Linux //tmp/folder is /tmp/folder, so it can stand in for a server and its share."""
    share = PureWindowsPath(f"/{PurePosixPath(template)}/vectors.gpkg")
    with pytest.raises(sqlite3.OperationalError, match="authority"):
        sqlite3.connect(share.as_uri(), uri=True)
    with closing(sqlite3.connect(f"{sqlite_uri(share)}?immutable=1", uri=True)) as database:
        assert database.execute("SELECT count(*) FROM gpkg_contents").fetchone()[0] > 0

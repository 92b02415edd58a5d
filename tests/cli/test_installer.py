import ast
import configparser
import os
import sys
import zipfile
from pathlib import Path

import pytest
from click.testing import CliRunner

import geograd
from geograd.cli import main
from geograd.cli.installer import plugin_folders

SOURCE = Path(geograd.__file__).parent / "plugin"


def plugin(*arguments, **settings):
    return CliRunner().invoke(main, ["plugin", *map(str, arguments)], **settings)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("path", sorted(SOURCE.glob("*.py")), ids=lambda path: path.name)
def test_the_plugin_needs_only_qgis_and_python_39(path):
    tree = ast.parse(path.read_text("utf-8"), feature_version=(3, 9))
    modules = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            modules.add(node.module)
    assert {name.split(".")[0] for name in modules} <= {"qgis", *sys.stdlib_module_names}
    if " | None" in ast.unparse(tree):
        assert "__future__" in modules


@pytest.mark.parametrize(
    ("platform", "environ", "expected"),
    [
        ("linux", {}, ".local/share/QGIS/QGIS3"),
        ("linux", {"XDG_DATA_HOME": "xdg"}, "xdg/QGIS/QGIS3"),
        ("darwin", {}, "Library/Application Support/QGIS/QGIS3"),
        ("win32", {"APPDATA": "Roaming"}, "Roaming/QGIS/QGIS3"),
        ("win32", {"QGIS_CUSTOM_CONFIG_PATH": "own"}, "own"),
    ],
)
def test_profile_of_each_platform(platform, environ, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    environ = {name: str(tmp_path / value) for name, value in environ.items()}
    folders = plugin_folders(platform, environ, None)
    assert folders == [tmp_path / expected / "profiles/default/python/plugins"]


def test_each_major_version_gets_it_in_the_profile_that_it_opens(tmp_path):
    three, four = (tmp_path / "QGIS" / major / "profiles" for major in ("QGIS3", "QGIS4"))
    for profile in (three / "default", three / "field", four / "default"):
        profile.mkdir(parents=True)
    (three / "profiles.ini").write_text("[core]\ndefaultProfile=field\n")
    environ = {"XDG_DATA_HOME": str(tmp_path)}

    def profiles(name):
        return [folder.parents[1] for folder in plugin_folders("linux", environ, name)]

    assert profiles(None) == [three / "field", four / "default"]
    assert profiles("field") == [three / "field"]
    with pytest.raises(geograd.GeogradError, match="found: default, field"):
        profiles("feild")


def test_install_sets_the_interpreter_and_replaces_an_older_copy(tmp_path):
    environment = {"QGIS_CUSTOM_CONFIG_PATH": str(tmp_path)}
    folder = tmp_path / "profiles/default/python/plugins/geograd_processing"
    assert plugin("install", env=environment).exit_code == 0
    (folder / "retired.py").touch()
    assert plugin("install", env=environment).exit_code == 0

    assert list(folder.parent.iterdir()) == [folder]
    assert not (folder / "retired.py").exists()
    assert (folder / "interpreter.txt").read_text("utf-8") == sys.executable
    metadata = configparser.ConfigParser()
    metadata.read(folder / "metadata.txt")
    assert metadata["general"]["version"] == geograd.__version__
    assert metadata["general"]["hasProcessingProvider"] == "yes"
    assert (folder / metadata["general"]["icon"]).is_file()


def test_install_leaves_a_strangers_folder_alone(tmp_path):
    folder = tmp_path / "geograd_processing"
    folder.mkdir()
    (folder / "notes.txt").write_text("mine")
    result = plugin("install", "--folder", tmp_path)
    assert result.exit_code == 2
    assert "not installed by geograd" in result.output
    assert contents(folder) == {"notes.txt": b"mine"}


def test_the_archive_holds_what_install_writes(tmp_path):
    archive = tmp_path / "plugin.zip"
    assert plugin("zip", "-o", archive).exit_code == 0
    assert plugin("install", "--folder", tmp_path / "installed").exit_code == 0
    with zipfile.ZipFile(archive) as bundle:
        bundle.extractall(tmp_path / "unpacked")
    (unpacked,) = (tmp_path / "unpacked").iterdir()
    assert contents(unpacked) == contents(tmp_path / "installed" / unpacked.name)

    again = plugin("zip", "-o", archive)
    assert again.exit_code == 2
    assert "--overwrite" in again.output
    assert plugin("zip", "-o", archive, "--overwrite").exit_code == 0


# The escaped forms are as QSettings of Qt 5.15 writes them.
@pytest.mark.parametrize(
    ("stored", "name"),
    [
        (rb"Jos\xe9", "José"),
        (rb"M\xfcller \xe9\x61", "Müller éa"),
        (rb'"\x6c17\x6e29, \xd83c\xdf32"', "気温, 🌲"),
        ("José".encode(), "José"),
    ],
)
def test_a_profile_with_a_name_beyond_ascii_is_found(stored, name, tmp_path):
    (tmp_path / "profiles" / name).mkdir(parents=True)
    (tmp_path / "profiles/profiles.ini").write_bytes(b"[core]\r\ndefaultProfile=%b\r\n" % stored)
    (folder,) = plugin_folders("win32", {"QGIS_CUSTOM_CONFIG_PATH": str(tmp_path)}, None)
    assert folder.parents[1].name == name


def test_the_plugin_never_passes_through_a_private_folder(tmp_path, monkeypatch):
    """On Windows it would inherit that folder's permissions, and keep them when moved."""
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(os, "mkdir", lambda path, mode: modes.append(mode) or mkdir(path, mode))
    assert plugin("install", "--folder", tmp_path).exit_code == 0
    assert set(modes) == {0o777}

"""`geograd plugin`: put the QGIS plugin in a profile, or in an archive."""

import configparser
import json
import os
import re
import secrets
import shutil
import sys
import unicodedata
import zipfile
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

import click

from geograd.cli.running import running
from geograd.common.errors import GeogradError
from geograd.common.version import __version__

# Not "geograd": QGIS puts its plugins on sys.path, where that name would hide the library.
PLUGIN = "geograd_processing"


@click.group()
def plugin() -> None:
    """Install or package the QGIS Processing plugin."""


@plugin.command()
@click.option("--profile", metavar="NAME", help="The QGIS profile. By default, the one QGIS opens.")
@click.option(
    "--folder",
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="A plugins folder to use in place of the profile's.",
)
def install(profile: str | None, folder: Path | None) -> None:
    """Put the plugin in your QGIS profile, set to use this Python."""
    with running():
        if folder and profile:
            raise GeogradError("Give --profile or --folder, not both.")
        folders = [folder] if folder else plugin_folders(sys.platform, os.environ, profile)
        for each in folders:
            click.echo(f"Installed in {_install(each)}")
    click.echo(
        "Restart QGIS and tick geograd under Plugins > Manage and Install Plugins > Installed.\n"
        "Its tools are then in the Processing Toolbox."
    )


@plugin.command("zip")
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    type=click.Path(dir_okay=False, path_type=Path),
    default=f"{PLUGIN}.zip",
    show_default=True,
    help="The archive to write.",
)
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
def archive(output: Path, overwrite: bool) -> None:
    """Make the archive for QGIS's "Install from ZIP"."""
    from geograd.common.atomic_files import atomic_file

    with running():
        if output.exists() and not overwrite:
            raise GeogradError(f"{output} already exists. Pass --overwrite to replace it.")
        with atomic_file(output, overwrite) as temporary, zipfile.ZipFile(temporary, "w") as bundle:
            for name, content in _files().items():
                bundle.writestr(f"{PLUGIN}/{name}", content, zipfile.ZIP_DEFLATED)
    click.echo(
        f"Wrote {output}\nIn QGIS, choose Plugins > Manage and Install Plugins > Install from ZIP."
    )


def plugin_folders(platform: str, environ: Mapping[str, str], profile: str | None) -> list[Path]:
    """The profile's plugins folder for each major version of QGIS that has been run."""
    roots = _profile_roots(platform, environ)
    roots = [root for root in roots if root.is_dir()] or roots[:1]
    if profile is None:
        profiles = [root / _default_profile(root) for root in roots]
    else:
        known = [each for root in roots for each in sorted(root.glob("*/")) if each.is_dir()]
        profiles = [each for each in known if _composed(each.name) == _composed(profile)]
        if not profiles:
            names = ", ".join(each.name for each in known) or "none"
            raise GeogradError(
                f"QGIS has no profile called {profile!r} (found: {names}). "
                "Name one of those, or give its plugins folder with --folder."
            )
    return [each / "python" / "plugins" for each in profiles]


def _profile_roots(platform: str, environ: Mapping[str, str]) -> list[Path]:
    if custom := environ.get("QGIS_CUSTOM_CONFIG_PATH"):
        return [Path(custom, "profiles")]
    if platform == "win32":
        data = environ.get("APPDATA") or Path.home() / "AppData" / "Roaming"
    elif platform == "darwin":
        data = Path.home() / "Library" / "Application Support"
    else:
        data = environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share"
    return [Path(data, "QGIS", major, "profiles") for major in ("QGIS3", "QGIS4")]


def _default_profile(root: Path) -> str:
    settings = configparser.ConfigParser(interpolation=None, strict=False)
    try:
        settings.read_string(_ini_text((root / "profiles.ini").read_bytes()))
    except (configparser.Error, OSError):
        return "default"
    # Since 3.32 QGIS opens the last profile used, unless told to open the default one.
    always_default = settings.get("core", "selectionPolicy", fallback="0") == "1"
    for key in ["defaultProfile"] if always_default else ["lastProfile", "defaultProfile"]:
        name = _unescaped(settings.get("core", key, fallback=""))
        if name and (root / name).is_dir():
            return name
    return "default"


def _ini_text(content: bytes) -> str:
    """Qt 6 writes its settings in UTF-8, and Qt 5 in Latin-1."""
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _unescaped(value: str) -> str:
    """A value as Qt stores it: perhaps in quotes, with `\\x` and hex digits for a UTF-16 unit."""

    def plain(match: re.Match[str]) -> str:
        return chr(int(match[1], 16)) if match[1] else match[2] or ""

    units = re.sub(r'\\x([0-9a-fA-F]{1,4})|\\(.)|"', plain, value)
    text = units.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return text[1:] if text.startswith("@@") else text


def _composed(name: str) -> str:
    """macOS may store a letter and its accent apart."""
    return unicodedata.normalize("NFC", name)


def _files() -> dict[str, bytes]:
    """The plugin as QGIS gets it: with this version, its families, and this Python to run it."""
    from geograd.families import AUTO, FAMILIES

    files = {
        each.name: each.read_bytes()
        for each in (resources.files("geograd") / "plugin").iterdir()
        if each.name.endswith((".py", ".svg", ".txt"))
    }
    files["metadata.txt"] += f"version={__version__}\n".encode()
    titles = [(name, family.title) for name, family in FAMILIES.items()]
    # QGIS models store a choice by its number, so later families come after this one.
    titles.insert(9, (AUTO, "Whichever predicts best"))
    files["families.json"] = json.dumps(dict(titles)).encode()
    # Left unresolved: following a virtual environment's link would lead out of it.
    files["interpreter.txt"] = os.fsencode(sys.executable)
    return dict(sorted(files.items()))


def _install(folder: Path) -> Path:
    target = folder / PLUGIN
    if target.exists() and not (target / "interpreter.txt").is_file():
        raise GeogradError(f"{target} exists and was not installed by geograd. Move it away first.")
    folder.mkdir(parents=True, exist_ok=True)
    # Not a TemporaryDirectory: on Windows, what is moved out of one keeps its private permissions.
    scratch = folder / f".geograd-{secrets.token_hex(4)}"
    staged, retired = scratch / "new", scratch / "old"
    try:
        staged.mkdir(parents=True)
        for name, content in _files().items():
            (staged / name).write_bytes(content)
        if target.exists():
            target.rename(retired)
        staged.rename(target)
    finally:
        if retired.exists() and not target.exists():
            retired.rename(target)
        shutil.rmtree(scratch, ignore_errors=True)
    return target

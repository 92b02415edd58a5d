"""What a command prints, and mapping its fit again."""

import html
import io
import re
import shlex
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import geopandas as gpd
import hillside
import numpy as np
import pandas as pd
import pytest
import rasterio
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import geograd
from geograd.cli import main
from geograd.cli.ending import Ending
from geograd.report.statements import SKIPPED, Statement

ANALYZE = shlex.split(
    "analyze odd.gpkg dem.tif --response warmth --response-name 'тепло of the air' "
    "--response-units °C --covariate-units m --quantities sensitivity,p_positive -o results"
)


@pytest.fixture(scope="module", autouse=True)
def _blank_figures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "draw", lambda figure, renderer: None)
        yield


class Terminal(io.TextIOWrapper):
    def isatty(self):
        return True


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The hillside with a few wild values, which fail the model check."""
    folder = hillside.write_site(tmp_path_factory.mktemp("site"))
    sites = gpd.read_file(folder / "sites.gpkg")
    sites.loc[[5, 25, 45], "warmth"] += [9, -9, 9]
    sites.loc[7, "warmth"] = np.nan
    sites.to_file(folder / "odd.gpkg")
    return folder


@pytest.fixture(scope="module")
def screen(site):
    """The lines on a terminal of 80 columns that has only the code page of Western Windows."""
    terminal = Terminal(io.BytesIO(), "cp1252", write_through=True)
    with pytest.MonkeyPatch.context() as patch, chdir(site):
        patch.setenv("COLUMNS", "80")
        patch.setattr(sys, "stdout", terminal)
        patch.setattr(sys, "stderr", terminal)
        main([*ANALYZE, "--progress=none"], standalone_mode=False)
    return terminal.buffer.getvalue().decode("cp1252").splitlines()


def test_a_terminal_gets_the_failed_check_first_with_its_flag_and_no_table(screen):
    assert screen[0].startswith("Warning: Dropped 1")
    labels = [line.split(":")[0] for line in screen if re.match("Model check|The \\w+:", line)]
    assert labels == ["Model check", "The effect", "The pattern", "The map"]
    text = " ".join(" ".join(screen).split())
    assert text.index("FAILED") < text.index("--family student") < text.index(r"\u0442")
    assert "of the air" in text and "sigma2" not in text and "family=" not in text
    assert sum(-(-len(line) // 80) or 1 for line in screen) <= 30


def test_the_report_ends_with_the_command(screen, site):
    report = html.unescape((site / "results/report.html").read_text("utf-8"))
    assert "°C" in report and "--family student" in report and 'family="' not in report
    quote = '"' if sys.platform == "win32" else "'"
    assert f"--response-name {quote}тепло of the air{quote}" in report
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    assert join(["geograd", *ANALYZE]) in report


def test_map_remaps_without_fitting_and_keeps_the_names(screen, site, tmp_path, monkeypatch):
    monkeypatch.setattr("geograd.inference.engine.select_model", None)
    options = ["--direction=north", "--level=0.5", "--quantities=sensitivity", "-o", str(tmp_path)]
    result = CliRunner().invoke(main, ["map", str(site / "results"), *options])
    assert result.exit_code == 0, result.output
    assert result.stdout.index("sigma2_y") < result.stdout.index("тепло")
    maps = geograd.load(site / "results/fit.nc").maps("sensitivity", direction="north", level=0.5)
    with rasterio.open(tmp_path / "sensitivity.tif") as raster:
        np.testing.assert_array_equal(raster.read(), maps.to_dataarray())

    onto_itself = CliRunner().invoke(main, ["map", str(tmp_path), *options, "--overwrite"])
    assert onto_itself.exit_code == 2 and "is an input" in onto_itself.stderr


def test_names_from_python_are_saved_and_change_no_column(screen, site, tmp_path):
    fit = geograd.load(site / "results/fit.nc")
    again = geograd.load(fit.named(covariate_name="height").save(tmp_path / "fit.nc"))
    assert again.attrs == {**fit.attrs, "shown_covariate_name": "height"}
    assert "warmth" in again.points
    with pytest.raises(geograd.GeogradError, match="must be text"):
        fit.named(response_units=3)


SENTENCES = st.lists(st.integers(1, 60).map(lambda words: "word " * words + "end"), max_size=15)


@given(SENTENCES, SENTENCES, SENTENCES)
def test_one_screen_holds_the_headline_and_a_failed_check(tmp_path_factory, lesser, why, notes):
    folder = tmp_path_factory.getbasetemp()
    (folder / "report.html").touch()
    findings = [
        Statement("Check", ["FAILED.", *why], is_warning=True),
        Statement("Effect", ["Headline.", *lesser]),
    ]
    ending = Ending("", pd.DataFrame(), notes, findings, folder / "project.qgz")
    page = ending.for_person(False, notes, ["Warning: something"] * 4)
    assert page.startswith("Check: FAILED.") and "\nEffect: Headline." in page
    assert len(page.splitlines()) <= 26
    passages = [*lesser, *why, *notes]
    left_out = len(passages) - page.count("end")
    assert left_out == 0 if "more in the report" not in page else f"And {left_out} " in page
    # The reasons for the failure go last.
    assert (
        page.split("Effect:")[0].count("end") == len(why) or "end" not in page.split("Effect:")[1]
    )


def test_groups_are_sorted_by_effect_and_the_skipped_share_a_line():
    effects = {"ash": -1, "elm": 2, "fir": np.nan, "oak": 0.5, "yew": np.nan}
    table = pd.DataFrame(dict.fromkeys(["median", "lower", "upper"], effects)).assign(
        points=9, skipped=["", "", "too few", "", "too few"]
    )
    findings = [Statement("Effect", ["Headline."]), Statement(SKIPPED, ["2 groups."])]
    ending = Ending("Effects", table, [], findings, Path("project.qgz"))
    for page in (ending.for_person(False, [], []), ending.for_program()):
        assert page.index("elm") < page.index("oak") < page.index("ash")
        (line,) = [line for line in page.splitlines() if "Skipped" in line]
        assert "fir" in line and "yew" in line

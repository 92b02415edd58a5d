"""The command line. Its modules import the numerical code only once a command runs."""

import click

from geograd._version import __version__
from geograd.cli.commands import analyze, demo, gradient
from geograd.cli.installer import plugin

__all__ = ["main"]


@click.group(
    commands=[analyze, gradient, demo, plugin],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="To see what it does without any files:  geograd demo -o results",
)
@click.version_option(__version__, message="geograd %(version)s")
def main() -> None:
    """Map where a response follows the terrain, how strongly, and how surely."""

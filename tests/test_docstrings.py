import doctest
import re
from importlib import import_module
from pathlib import Path

import pytest

import geograd

PACKAGE = Path(geograd.__file__).parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if re.search(r">>> (?!.*\+SKIP)", path.read_text("utf-8"))
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_in_docstrings_hold(module):
    result = doctest.testmod(import_module(module))
    assert result.attempted and not result.failed


def test_every_public_name_is_there_and_documented():
    for name in set(geograd.__all__) - {"__version__"}:
        assert getattr(geograd, name).__doc__, name

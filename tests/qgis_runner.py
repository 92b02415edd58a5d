"""Run a script under QGIS's own Python, headless."""

import functools
import json
import os
import subprocess
import tempfile
import textwrap
from pathlib import Path

import pytest

PYTHON = os.environ.get("QGIS_PYTHON", "/usr/bin/python3")

START = """\
import json, os, sys
from qgis.core import QgsApplication
application = QgsApplication([], True)
application.initQgis()
arguments, result = json.loads(sys.argv[1]), None
"""

# QGIS may crash while Python tears it down, so the script leaves without doing that.
FINISH = """
with open(sys.argv[2], "w", encoding="utf-8") as _file:
    json.dump(result, _file)
sys.stdout.flush()
os._exit(0)
"""


@functools.cache
def _installed():
    probe = "import importlib.util, sys; sys.exit(importlib.util.find_spec('qgis') is None)"
    try:
        return subprocess.run([PYTHON, "-c", probe], env=_environment()).returncode == 0
    except OSError:
        return False


def _environment():
    """The caller's variables, less those that would point QGIS at our libraries."""
    ours = ("PYTHONPATH", "PYTHONHOME", "PROJ_LIB", "PROJ_DATA", "GDAL_DATA", "GDAL_DRIVER_PATH")
    return {name: value for name, value in os.environ.items() if name not in ours}


def require_qgis():
    """Skip where QGIS is absent, except in continuous integration, which must have it."""
    if not _installed():
        reason = f"{PYTHON} has no QGIS: install python3-qgis, or set QGIS_PYTHON"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def run_in_qgis(script, *, env=None, timeout=300, **arguments):
    """Run source text, or the file at a Path, in a started QGIS with an empty profile.

    The script sees the keywords as the dict `arguments` (paths as text), and what it
    assigns to `result` comes back through JSON.
    """
    require_qgis()
    source = script.read_text("utf-8") if isinstance(script, Path) else textwrap.dedent(script)
    with tempfile.TemporaryDirectory() as folder:
        program, answer = Path(folder, "script.py"), Path(folder, "result.json")
        program.write_text(START + source + FINISH, "utf-8")
        headless = {
            "QT_QPA_PLATFORM": "offscreen",
            "QGIS_CUSTOM_CONFIG_PATH": folder,
            "XDG_RUNTIME_DIR": folder,
        }
        done = subprocess.run(
            [PYTHON, program, json.dumps(arguments, default=str), answer],
            env=_environment() | headless | (env or {}),
            capture_output=True,
            text=True,
            timeout=timeout,
        )
        assert done.returncode == 0, f"QGIS exited {done.returncode}\n{done.stdout}\n{done.stderr}"
        return json.loads(answer.read_text("utf-8"))

"""How much there is to read in the package, and how much of it one small fit enters.

python -m benchmarks.size [CHECKOUT ...]

A line of code holds something other than a docstring or a comment. A docstring is any string that
stands alone, so those under constants count, and their share is of all lines. A tuning constant
is a name in capitals, in a module or a class, that is bound to numbers alone: `A, B = 1, 2` is two,
and `C = (1, 2)` is one. The small fit is the default one of 200 simulated values and a raster.
"""

import argparse
import ast
import io
import os
import subprocess
import sys
import tokenize
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

CORE = ("gp", "inference", "fitting", "mapping", "families", "terms", "quantities")

_LAYOUT = {tokenize.COMMENT, tokenize.NL, tokenize.NEWLINE, tokenize.INDENT, tokenize.DEDENT}

# Run in a process of its own, so that it imports the checkout. The first fit does the imports, and
# has other data so that no cache serves the second.
_SMALL_FIT = """
import sys, threading, warnings
import geograd

warnings.simplefilter("ignore")
first, second = (geograd.simulate(points=200, resolution=0.25, seed=seed) for seed in (1, 0))
first.covariate.spgrad.fit(first.points, "response")
entered = set()

def record(frame, event, argument):
    if event == "call":
        entered.add(frame.f_code)

threading.setprofile(record)
sys.setprofile(record)
second.covariate.spgrad.fit(second.points, "response")
sys.setprofile(None)
ours = [c for c in entered if c.co_filename.startswith(geograd.__path__[0])]
named = [c for c in ours if not c.co_name.startswith("<")]
print(len({c.co_filename for c in named}), len(named))
"""


def _is_numeric(node: ast.expr) -> bool:
    """Whether it is made of literal numbers, with arithmetic, tuples and lists."""
    match node:
        case ast.Constant(value):
            return type(value) in (int, float)
        case ast.UnaryOp(_, operand):
            return _is_numeric(operand)
        case ast.BinOp(left, _, right):
            return _is_numeric(left) and _is_numeric(right)
        case ast.Tuple(items) | ast.List(items):
            return bool(items) and all(map(_is_numeric, items))
    return False


def _constants(body: list[ast.stmt]) -> Iterator[str]:
    for node in body:
        match node:
            case ast.ClassDef():
                yield from _constants(node.body)
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                pairs = zip(targets, values, strict=False)
                yield from _constants([ast.Assign([target], value) for target, value in pairs])
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                if name.isupper() and value is not None and _is_numeric(value):
                    yield name


def measure(source: str) -> Counter[str]:
    """The counts for one file."""
    tree = ast.parse(source)
    docstrings = {
        line
        for node in ast.walk(tree)
        if isinstance(node, ast.Expr) and isinstance(getattr(node.value, "value", None), str)
        for line in range(node.lineno, (node.end_lineno or node.lineno) + 1)
    }
    written = {
        line
        for token in tokenize.generate_tokens(io.StringIO(source).readline)
        if token.type not in _LAYOUT and token.string
        for line in range(token.start[0], token.end[0] + 1)
    }
    return Counter(
        files=1,
        lines=len(source.splitlines()),
        code=len(written - docstrings),
        docstrings=len(docstrings),
        constants=len(list(_constants(tree.body))),
    )


def entered(checkout: Path) -> tuple[int, int]:
    """The files and the named functions of the package that the small fit runs."""
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, "-c", _SMALL_FIT]
    files, functions = subprocess.check_output(command, cwd=checkout, env=environment).split()
    return int(files), int(functions)


def report(checkout: Path) -> None:
    package = checkout / "geograd"
    totals: dict[str, Counter[str]] = {name: Counter() for name in (*CORE, "core", "package")}
    for path in package.rglob("*.py"):
        counts, folder = measure(path.read_text("utf-8")), path.relative_to(package).parts[0]
        for name in (folder, "core", "package") if folder in CORE else ("package",):
            totals[name] += counts
    print(f"{checkout}\n{'':12}{'files':>7}{'lines':>8}{'code':>8}  docstrings  constants")
    for name, row in totals.items():
        sizes = f"{row['files']:7}{row['lines']:8}{row['code']:8}"
        print(
            f"{name:12}{sizes}{row['docstrings'] / max(row['lines'], 1):12.0%}{row['constants']:11}"
        )
    files, functions = entered(checkout)
    print(f"One small fit enters {files} files and {functions} functions.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkouts", nargs="*", type=Path, default=[Path(__file__).parents[1]])
    for given in parser.parse_args().checkouts:
        report(given.resolve())

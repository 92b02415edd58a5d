"""The rows of a text table or a spreadsheet, as they are written."""

import codecs
import csv
import io
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from geograd.common.errors import GeogradError, warn
from geograd.geo.labels import MISSING
from geograd.read.table_bytes import COMPRESSED_SUFFIXES

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xyz", ".dat", *COMPRESSED_SUFFIXES)
SHEET_SUFFIXES = (".xlsx", ".xlsm")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Programs that use these delimiters often quote nothing, as GBIF's exports do.
_RARE_IN_TEXT = "\t|;"
# Characters from the start that are enough to tell the delimiter.
_TOP = 100_000
_QUOTED = re.compile(r'\s*"((?:[^"]|"")*)"\s*')
_STRAY = re.compile(r"[\udc80-\udcff]")
_ENCODING = "read_points(path, encoding=...) or the option --encoding"

Row = tuple[int, list[Any]]


@dataclass(frozen=True)
class Reading:
    """One way to read a file as rows: with one delimiter, or one of its sheets.

    Attributes
    ----------
    rows : callable
        Yields the line number and the cells of each row, from the top.
    delimiter, sheet : str or None
    literal : bool
        Whether quotation marks are taken as ordinary letters.
    """

    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None
    sheet: str | None = None
    literal: bool = False


def text_readings(raw: bytes, name: str, encoding: str | None, where: str | None) -> list[Reading]:
    """A reading for each delimiter that a text file might have."""
    text = _decoded(raw, name, encoding, where).lstrip("\ufeff").rstrip("\x1a\0")
    text = re.sub(r'\0+(?=[,;\t|"\r\n])', "", text)  # the padding of fixed-width exports
    if "\0" in text:
        raise GeogradError(f"{name} is not a text table. Save it as CSV in UTF-8.")
    declared = re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE)

    def reading(delimiter: str) -> Reading:
        if delimiter in _RARE_IN_TEXT and (rows := _unquoted_rows(text, delimiter)):
            return Reading(rows.__iter__, delimiter, literal=True)
        return Reading(lambda: _split(text, delimiter, name), delimiter)

    return [reading(delimiter) for delimiter in (declared[1] if declared else ",;\t| ")]


def _decoded(raw: bytes, name: str, encoding: str | None, where: str | None) -> str:
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    if marked is None and raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise GeogradError(f"{name} is a workbook or an archive, not text. Save it as CSV or xlsx.")
    codec = marked or encoding or _unmarked_utf16(raw)
    try:
        return raw.decode(codec or "utf-8")
    except LookupError:
        raise GeogradError(f"{codec!r} is not an encoding. Give one such as cp1252.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if codec:
            raise GeogradError(
                f"{name} is not valid {codec} at line {line}. Save it again as UTF-8, or name "
                f"its encoding with {_ENCODING}."
            ) from None
    # Digits and delimiters are the same in every code page, so only letters can come out wrong.
    fault = f"{name} is not UTF-8 (line {line}), and does not say which code page it is in"
    if where is not None and not str(where).isascii():
        raise GeogradError(f"{fault}, so the filter could miss rows. Name it with {_ENCODING}.")
    text = raw.decode("utf-8", errors="surrogateescape")
    strays = len(_STRAY.findall(text))
    # A UTF-8 file with a few bytes pasted in keeps its other letters.
    if len(re.findall(r"[^\x00-\x7f]", text)) <= 2 * strays:
        text = raw.decode("ascii", errors="surrogateescape")
    word = re.findall(rf"[A-Za-z]{{0,20}}{_STRAY.pattern}[\w\udc80-\udcff]{{0,20}}", text)[0]
    warn(
        f"{fault}. Numbers are not affected; letters were read as Windows-1252, as in "
        f"{_as_windows(word)!r}. If that is wrong, name the code page with {_ENCODING}."
    )
    return _as_windows(text)


def _as_windows(text: str) -> str:
    def letter(stray: re.Match[str]) -> str:
        byte = bytes([ord(stray[0]) - 0xDC00])
        return byte.decode("cp1252", errors="ignore") or byte.decode("latin-1")

    return _STRAY.sub(letter, text)


def _unmarked_utf16(raw: bytes) -> str | None:
    """Digits and delimiters in UTF-16 leave every other byte zero."""
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) < len(head) / 8:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _unquoted_rows(text: str, delimiter: str) -> list[Row] | None:
    """The rows, split at every delimiter, if that leaves them whole and some quotes are stray."""
    if not _may_have_strays(text, delimiter):
        return None
    lines = enumerate(io.StringIO(text, newline=None), 1)
    rows: list[Row] = [(number, line.rstrip("\n").split(delimiter)) for number, line in lines]
    records = [cells for _, cells in rows if "".join(cells).strip() and cells[0][:1] != "#"]
    width = Counter(map(len, records)).most_common(1)[0][0] if records else 0
    # Titles come first, and then a header, which may have a cell to spare.
    start = next((i for i, cells in enumerate(records) if len(cells) in (width, width + 1)), 0)
    if width < 2 or any(len(cells) != width for cells in records[start + 1 :]):
        return None
    # Or else each row has a quoted delimiter or line break, and the header is the odd one out.
    if any(len(cells) > width + 1 or 1 < len(cells) == width - 1 for cells in records[:start]):
        return None
    marked = (cell for cells in records[start:] for cell in cells if '"' in cell)
    strays = [cell for cell in marked if not _QUOTED.fullmatch(cell)]
    unclosed = any(cell.lstrip().startswith('"') for cell in strays)
    if any(map(_QUOTED.fullmatch, records[start])):
        # A quoted header shows a program that quotes, though it may not escape inner marks.
        return [(n, list(map(_unwrapped, cells))) for n, cells in rows] if unclosed else None
    if delimiter == "\t" and any(map(_quotes_are_words, zip(*records[start + 1 :], strict=True))):
        return rows
    return rows if unclosed else None


def _may_have_strays(text: str, delimiter: str) -> bool:
    """A quick look, which spares most files from being split twice."""
    top = [line for line in text[:_TOP].splitlines()[:-1] if line] or [text]
    if not any(delimiter in line for line in top[-3:]):
        return False
    ends = re.escape(delimiter) + r"\r\n"
    opening = rf'"(?<![^ {ends}]")'
    closed = rf'(?:[^"{ends}]|"")*" *(?:[{ends}]|$)'
    rest = rf"(?:(?!{closed})|[^\W\d][\w .-]*\")" if delimiter == "\t" else rf"(?!{closed})"
    return re.search(opening + rest, text) is not None


def _quotes_are_words(column: tuple[str, ...]) -> bool:
    """Whether a word is quoted for no reason while others are not, which no program would do."""
    needless = any(re.fullmatch(r'"[^\W\d][\w .-]*"', cell) for cell in column if '"' in cell)
    return needless and any('"' not in c and c.strip().lower() not in MISSING for c in column)


def _unwrapped(cell: str) -> str:
    wrapped = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return re.sub(r'["\\]"', '"', cell[1:-1]) if wrapped else cell


def _split(text: str, delimiter: str, name: str) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    consumed: list[str] = []

    def remembered() -> Iterator[str]:
        for physical in lines:
            consumed.append(physical)
            yield physical

    reader = csv.reader(remembered(), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, consumed, delimiter):
                raise csv.Error("a quotation mark is never closed")
            yield line, cells
            consumed.clear()
            line = reader.line_num + 1
    except csv.Error as error:
        raise GeogradError(
            f"{name} cannot be read at line {line}: {error}. Check the quotation marks there."
        ) from None


def _swallows_rows(cells: list[str], lines: list[str], delimiter: str) -> bool:
    """Whether a record of several `lines` holds what look like whole rows of numbers."""
    number = re.compile(r"\s*-?\d[\d.,]*\s*")

    def whole(line: str) -> bool:
        parts = line.split(delimiter)
        return len(parts) >= len(cells) and sum(bool(number.fullmatch(p)) for p in parts) >= 2

    # One stray mark swallows the rows after it. Two pair up, and join the rows that hold them.
    inside = (line for cell in cells for line in cell.split("\n")[1:])
    return any(map(whole, inside)) or all(map(whole, lines))


def sheet_readings(file: Path, layer: str | None) -> list[Reading]:
    """A reading for each sheet of a workbook, or for the one named."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles that it does not know
            content = io.BytesIO(file.read_bytes())
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            names = [sheet.title for sheet in book.worksheets]
            sheets = {name: _cells(book[name]) for name in names if layer in (None, name)}
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError) as error:
        raise GeogradError(
            f"{file.name} cannot be read as a workbook ({error}). Save it again as xlsx or CSV, "
            "without a password."
        ) from None
    if not sheets:
        raise GeogradError(f"{file.name} has no sheet {layer!r}. It has: {', '.join(names)}.")
    return [Reading(rows.__iter__, sheet=name) for name, rows in sheets.items()]


def _cells(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # many programs record a wrong size, which would cut off rows
    rows = sheet.iter_rows(values_only=True)
    return [
        (line, ["" if cell is None else cell for cell in row]) for line, row in enumerate(rows, 1)
    ]

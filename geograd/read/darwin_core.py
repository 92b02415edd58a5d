"""The occurrence table of a Darwin Core archive, as GBIF and other portals deliver it."""

import csv
import io
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd

from geograd.common.errors import GeogradError, note
from geograd.read.table_bytes import table_bytes

_LATITUDE = "decimalLatitude"
_KEY = "coreid"


def occurrence_table(folder: Path, name: str, scratch: Path) -> Path | None:
    """The table of occurrences, if `folder` holds an archive.

    One that has no header, or whose places are in a table of events, is rewritten in `scratch`.
    """
    tables = [path for path in sorted(folder.rglob("occurrence.*")) if path.is_file()]
    tables = [path for path in tables if path.suffix in (".txt", ".csv", ".tsv")]
    descriptor = next(iter(sorted(folder.rglob("meta.xml"))), None)
    parts = {} if descriptor is None else _described(descriptor)
    if descriptor is not None and "Occurrence" in parts:
        table = _usable(parts, descriptor.parent, name, scratch)
    elif len(tables) == 1 and (descriptor is not None or tables[0].suffix == ".txt"):
        table = tables[0]
    else:
        return None
    note(f"{name} is a Darwin Core archive, and its occurrence table, {table.name}, was used.")
    return table


def _described(descriptor: Path) -> dict[str, ElementTree.Element]:
    """The core and the extensions in meta.xml, by the kind of their rows."""
    try:
        root = ElementTree.parse(descriptor).getroot()
    except ElementTree.ParseError:
        return {}
    parts = [*root.iterfind("{*}extension"), *root.iterfind("{*}core")]
    return {_term(part.get("rowType", "")): part for part in parts}


def _term(address: str) -> str:
    return address.rstrip("/").rsplit("/", 1)[-1]


def _usable(parts: dict[str, ElementTree.Element], folder: Path, name: str, scratch: Path) -> Path:
    occurrences = parts["Occurrence"]
    file = _file(occurrences, folder, name)
    terms = list(_columns(occurrences).values())
    events = parts.get("Event") if _LATITUDE not in terms else None
    if events is None and occurrences.get("ignoreHeaderLines", "0") != "0":
        with file.open("rb") as stream:
            if _LATITUDE not in terms or _LATITUDE.encode() in stream.readline():
                return file
    table = _read(occurrences, file)
    if events is not None:
        places = _read(events, _file(events, folder, name))
        if _KEY not in places or _KEY not in table or places[_KEY].duplicated().any():
            raise GeogradError(f"The events in {name} have no distinct ids. Get a fresh copy.")
        table = table.merge(places, "left", on=_KEY, suffixes=("", "_of_event"))
        note(f"Each occurrence in {name} was given the place and the columns of its event.")
    rewritten = scratch / f"{file.stem}.csv"
    table.to_csv(rewritten, index=False)
    return rewritten


def _file(part: ElementTree.Element, folder: Path, name: str) -> Path:
    location = (part.findtext("{*}files/{*}location") or "").strip()
    file = (folder / location).resolve()
    if not file.is_file() or not file.is_relative_to(folder.resolve()):
        raise GeogradError(
            f"{name} lacks {location!r}, which its meta.xml names. Get a fresh copy."
        )
    return file


def _columns(part: ElementTree.Element) -> dict[int, str]:
    fields = [field for field in part.iterfind("{*}field") if field.get("index", "").isdigit()]
    return {int(field.attrib["index"]): _term(field.get("term", "")) for field in fields}


def _read(part: ElementTree.Element, file: Path) -> pd.DataFrame:
    """A table as text, under the names of its terms, with the id that links it to the others."""
    quote, content = part.get("fieldsEnclosedBy", '"'), io.BytesIO(table_bytes(file))
    try:
        cells = pd.read_csv(
            content,
            sep=part.get("fieldsTerminatedBy", ",").replace("\\t", "\t"),
            quotechar=quote or '"',
            quoting=csv.QUOTE_MINIMAL if quote else csv.QUOTE_NONE,
            skiprows=int(part.get("ignoreHeaderLines", "0")),
            header=None,
            dtype=str,
            keep_default_na=False,
            encoding=part.get("encoding", "utf-8"),
        )
        table = {term: cells[index] for index, term in _columns(part).items()}
        for link in (*part.iterfind("{*}id"), *part.iterfind("{*}coreid")):
            table[_KEY] = cells[int(link.attrib["index"])]
    except (ValueError, LookupError) as error:
        raise GeogradError(
            f"{file.name} is not as its meta.xml describes it ({error}). Get a fresh copy."
        ) from None
    constant = [field for field in part.iterfind("{*}field") if "index" not in field.attrib]
    return pd.DataFrame(table | {_term(f.get("term", "")): f.get("default") for f in constant})

"""Keep users' text as text in XML, spreadsheets and file names."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import pandas as pd

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)", re.IGNORECASE)


def child(parent: Element, tag: str, text: object = None, /, **attributes: object) -> Element:
    """Append an element."""
    element = SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})
    element.text = None if text is None else str(text)
    return element


def qgis_document(root: Element) -> str:
    """The text of a style or a project."""
    indent(root)
    text = _NOT_IN_XML.sub("\ufffd", tostring(root, "unicode"))
    return f"<!DOCTYPE qgis>\n{text}\n"


def unique(name: str, taken: set[str]) -> str:
    """`name`, numbered if it is among `taken` in any case. It is then added to them."""
    candidate, count = name, 1
    while candidate.casefold() in taken:
        count += 1
        candidate = f"{name}_{count}"
    taken.add(candidate.casefold())
    return candidate


def file_stems(labels: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """A distinct file name for each label, legal everywhere, in the label's own alphabet."""
    taken = set(reserved)
    return {label: unique(_stem(label), taken) for label in labels}


def _stem(label: str) -> str:
    letters = unicodedata.normalize("NFC", label)
    kept = (c if c == "-" or unicodedata.category(c)[0] in "LMN" else "_" for c in letters)
    stem = re.sub("_+", "_", "".join(kept))[:48].strip("_-") or "unnamed"
    return f"{stem}_" if _WINDOWS_DEVICE.fullmatch(stem) else stem


def write_csv(table: pd.DataFrame, path: Path, record: dict[str, str]) -> None:
    """Write a table with its index, and its provenance as the last columns."""
    provenance = {
        key: record[key] for key in ("geograd_version", "seed", "options") if key in record
    }
    rows = table.reset_index(allow_duplicates=True).assign(**provenance)
    text = rows.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")
    # Without the byte-order mark, Excel misreads anything beyond ASCII.
    path.write_text(text, "utf-8" if text.isascii() else "utf-8-sig")


def _inert(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    if not isinstance(cell, str) or re.fullmatch(r"-\d+(\.\d+)?", cell):
        return cell
    return f"'{cell}" if cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else cell

"""What a raster file says that its codes stand for: class names, and the colours of a table."""

import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyogrio
import rasterio
import rasterio.shutil
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio.enums import ColorInterp
from rasterio.errors import RasterioError

# GDAL's numbers for the use of a column of an attribute table (GDALRATFieldUsage).
_NAME, _LOWEST, _HIGHEST, _VALUE = "2", "3", "4", "5"
_LIKE_NAMES = re.compile(r"name|class|label|cover|type|categ|legend|desc", re.IGNORECASE)
# A blank, a number, a percentage or a colour names no class.
_NO_NAME = re.compile(r"[-+]?[\d.,]*\s*%?|#[0-9a-fA-F]{6,8}")


@dataclass(frozen=True)
class Legend:
    """The name of each code that has one, and each code's red, green and blue."""

    names: dict[int, str] = field(default_factory=dict)
    colours: dict[int, tuple[int, ...]] = field(default_factory=dict)

    @classmethod
    def merged(cls, legends: Iterable["Legend"]) -> "Legend":
        """Of tiles, each of which may list only its own classes. Colours count if all have them."""
        legends = list(legends)
        names = {code: name for legend in legends for code, name in legend.names.items()}
        return cls(names, legends[0].colours if all(each.colours for each in legends) else {})


def read_legends(file: rasterio.DatasetReader) -> list[Legend]:
    """Each band's, from its category names or attribute table, or else ArcGIS's ``.vat.dbf``."""
    described = _described_bands(file)
    legends = []
    for number, meaning in enumerate(file.colorinterp, 1):
        names = _names_in(described[number]) if number in described else {}
        if not names and file.count == 1:
            names = _names_in_dbf(f"{file.name}.vat.dbf")
        colours = {}
        if meaning == ColorInterp.palette:
            with suppress(ValueError):  # The band is marked as having a table, and has none.
                colours = {code: rgba[:3] for code, rgba in file.colormap(number).items()}
        legends.append(Legend(names, colours))
    return legends


def _described_bands(file: rasterio.DatasetReader) -> dict[int, ElementTree.Element]:
    """rasterio gives neither category names nor attribute tables, but a VRT copy holds both.

    So they are found wherever GDAL finds them: in an ``.aux.xml``, an ENVI header or the file.
    """
    try:
        with rasterio.MemoryFile(ext=".vrt") as copy:
            rasterio.shutil.copy(file, copy.name, driver="VRT")
            document = ElementTree.fromstring(copy.read().decode("utf-8", "replace"))
    except (RasterioError, ElementTree.ParseError):
        return {}
    return dict(enumerate(document.iterfind("VRTRasterBand"), 1))


def _names_in(band: ElementTree.Element) -> dict[int, str]:
    listed = _named(enumerate(each.text for each in band.iterfind("CategoryNames/Category")))
    table = band.find("GDALRasterAttributeTable")
    if listed or table is None:
        return listed
    fields = table.findall("FieldDefn")
    uses = [each.findtext("Usage") for each in fields]
    rows = [[cell.text or "" for cell in row] for row in table.iterfind("Row")]
    cells = pd.DataFrame(rows, columns=[each.findtext("Name") for each in fields])
    if _LOWEST in uses and _HIGHEST in uses and _VALUE not in uses:
        # Names for ranges of values are a way to draw amounts.
        low, high = (_numbers(cells.iloc[:, uses.index(use)]) for use in (_LOWEST, _HIGHEST))
        if (low != high).any():
            return {}
        uses[uses.index(_LOWEST)] = _VALUE
    codes = _numbers(cells.iloc[:, uses.index(_VALUE)]) if _VALUE in uses else _value_column(cells)
    if codes is None:
        first, step = float(table.get("Row0Min", 0)), float(table.get("BinSize", 1))
        codes = first + step * np.arange(len(cells))
    return _best_names(codes, cells.iloc[:, [uses.index(_NAME)]] if _NAME in uses else cells)


def _names_in_dbf(path: str) -> dict[int, str]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cells = pyogrio.read_dataframe(path, read_geometry=False)
    except (DataSourceError, DataLayerError, UnicodeError):
        return {}
    codes = _value_column(cells)
    return {} if codes is None else _best_names(codes, cells.select_dtypes(exclude="number"))


def _numbers(column: pd.Series) -> np.ndarray:
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


def _value_column(cells: pd.DataFrame) -> np.ndarray | None:
    titles = [str(title).lower() for title in cells.columns]
    return _numbers(cells.iloc[:, titles.index("value")]) if "value" in titles else None


def _best_names(codes: np.ndarray, cells: pd.DataFrame) -> dict[int, str]:
    """From the column that tells the most classes apart, and in a tie is titled like names."""
    whole = codes % 1 == 0
    best, best_score = {}, (0, False)
    for title, column in cells[whole].items():
        texts = column.where(pd.to_numeric(column, errors="coerce").isna())
        names = _named(zip(codes[whole].astype(int).tolist(), texts, strict=True))
        score = len(set(names.values())), bool(_LIKE_NAMES.search(str(title)))
        if score > best_score:
            best, best_score = names, score
    return best


def _named(pairs: Iterable[tuple[int, object]]) -> dict[int, str]:
    """Those that are names, if there are at least two different ones."""
    texts = {code: " ".join(text.split()) for code, text in pairs if isinstance(text, str)}
    names = {code: text for code, text in texts.items() if not _NO_NAME.fullmatch(text)}
    return names if len(set(names.values())) > 1 else {}

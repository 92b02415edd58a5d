"""Coverage on real surfaces: sample cells of a dense surface, and compare with the whole of it.

    python -m benchmarks.surfaces --public-data FOLDER [--seeds N] [--no-detail] [SURFACE ...]

The truth is the surface's own gradient, by differences, averaged at the scale that "auto" picks.
Besides the pairs in `surfaces`, some are real terrain as the response to other real terrain.
"""

import argparse
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import rioxarray  # noqa: F401  (registers `.rio`)
import xarray as xr
from scipy import ndimage

import geograd
from benchmarks.data import BUNDLED

SIDE = 110
NAMES = ("response_dx", "response_dy", "sensitivity")


def _read(path: Path, band: int = 1) -> np.ndarray:
    with rasterio.open(path) as file:
        values = file.read(band, masked=True).astype(float).filled(np.nan)
    return values[tuple(ndimage.distance_transform_edt(np.isnan(values), None, False, True))]


def _middle(values: np.ndarray, step: int = 1) -> np.ndarray:
    values = values[::step, ::step]
    top, left = ((side - SIDE) // 2 for side in values.shape)
    return values[max(top, 0) :, max(left, 0) :][:SIDE, :SIDE]


def surfaces(public: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The covariate and the response of each, on square cells."""
    given = public / "surfaces"
    pairs = {n: tuple(_read(given / f"{n}.tif", b) for b in (1, 2)) for n in ("ozarks", "mongon")}
    srtm, kagwene = _read(public / "srtm/elevation.tif"), _read(BUNDLED / "gorillas/elevation.tif")
    pairs["greenness"] = tuple(
        _middle(_read(public / f"loaloa/{n}.tif")) for n in ("elevation", "evi")
    )
    pairs["slope"] = tuple(
        _middle(_read(public / f"landslides/{n}.tif"), 3) for n in ("elevation", "slope")
    )
    pairs["smooth terrain"] = _middle(kagwene), _middle(srtm)
    pairs["rough terrain"] = _middle(kagwene), _middle(srtm, 8)
    return pairs  # type: ignore[return-value]


def truth(x: np.ndarray, y: np.ndarray, scale: float) -> dict[str, np.ndarray]:
    """For cells of side 1, with weights that are cut off at the edges."""

    def averaged(values: np.ndarray) -> np.ndarray:
        total, weight = (
            ndimage.gaussian_filter(part, scale / 2.3548, mode="constant")
            for part in (values, np.ones(values.shape))
        )
        return total / weight

    (xs, xe), (ys, ye) = ([averaged(part) for part in np.gradient(each)] for each in (x, y))
    return dict(zip(NAMES, (ye, -ys, (xe * ye + xs * ys) / (xe**2 + xs**2)), strict=True))


def trial(x: np.ndarray, y: np.ndarray, count: int, seed: int, detail: bool) -> list[float]:
    """The scale, the coverage of each of `NAMES`, and the shares of sure and of wrong signs."""
    cells = np.unravel_index(np.random.default_rng(seed).choice(y.size, count, False), y.shape)
    dem = xr.DataArray(x, {"y": -np.arange(x.shape[0]), "x": np.arange(x.shape[1])}, name="x")
    points = gpd.GeoDataFrame({"y": y[cells]}, geometry=gpd.points_from_xy(cells[1], -cells[0]))
    maps = dem.spgrad.fit(points, "y", detail=detail).maps([*NAMES, "p_positive"], scale="auto")
    known, chance = truth(x, y, maps.attrs["scale"]), maps.p_positive.values
    held = [(maps[f"{n}_lower"] <= known[n]) & (known[n] <= maps[f"{n}_upper"]) for n in NAMES]
    sure = np.abs(chance - 0.5) >= 0.475
    wrong = sure & ((chance > 0.5) != (known["sensitivity"] > 0))
    return [maps.attrs["scale"], *(float(part.mean()) for part in (*held, sure, wrong))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--public-data", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--no-detail", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", geograd.GeogradWarning)
    for name, (x, y) in surfaces(given.public_data).items():
        for count in (150, 600) if name in given.names or not given.names else ():
            rows = np.array(
                [trial(x, y, count, s, not given.no_detail) for s in range(given.seeds)]
            )
            scale, east, north, ratio, sure, wrong = rows.mean(axis=0)
            print(
                f"{name}, {count}: scale {scale:.0f} cells; gradient {(east + north) / 2:.1%},"
                f" sensitivity {ratio:.1%}, worst fit {rows[:, 1:4].min():.1%}; sure on {sure:.0%},"
                f" of which {wrong / max(sure, 1e-9):.1%} wrong",
                flush=True,
            )


if __name__ == "__main__":
    main()

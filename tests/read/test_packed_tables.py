"""Tables in archives, tables too large to hold, and coordinates under longer names."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import pyarrow
import pytest

from geograd import GeogradError, read_points
from geograd.read import table_bytes

TABLE = b"x,y,t\n1,2,3\n4,5,6\n"


def zipped(content, name="a.csv"):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def tarred(content, name="data/a.csv"):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        member = tarfile.TarInfo(name)
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


PACKINGS = {
    "csv.gz": gzip.compress,
    "csv.xz": lambda content: lzma.compress(content, preset=0),
    "CSV.BZ2": bz2.compress,
    "csv.zst": lambda content: pyarrow.compress(content, "zstd", asbytes=True),
    "zip": zipped,
    "tar.gz": lambda content: gzip.compress(tarred(content)),
    "txz": lambda content: lzma.compress(tarred(content), preset=0),
}


@pytest.mark.parametrize("suffix", PACKINGS)
def test_a_packed_table_is_read_unless_it_is_cut_short(tmp_path, suffix):
    path, packed = tmp_path / f"a.{suffix}", PACKINGS[suffix](TABLE)
    path.write_bytes(packed)
    assert read_points(path).t.tolist() == [3, 6]
    path.write_bytes(packed[:-6])
    with pytest.raises(GeogradError, match="Get a fresh copy"):
        read_points(path)


@pytest.mark.parametrize("suffix", ["csv.gz", "csv.xz", "zip"])
@pytest.mark.parametrize("limit", ["rows", "memory"])
def test_a_table_past_a_limit_is_refused_unread(tmp_path, monkeypatch, suffix, limit):
    if limit == "rows":
        monkeypatch.setattr(table_bytes, "MOST_LINES", 1000)
    else:
        monkeypatch.setattr(table_bytes, "_memory", lambda: 1e7)
    packed = bytearray(PACKINGS[suffix](TABLE + b"1,2,3\n" * 600_000))
    packed[-80 if suffix == "zip" else -20] ^= 255  # Damage at the end, which is never reached.
    (path := tmp_path / f"a.{suffix}").write_bytes(packed)
    with pytest.raises(GeogradError, match=f"too large.*{limit}.*only the rows and columns"):
        read_points(path)


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_a_member_is_unpacked_nowhere_but_in_the_scratch_folder(tmp_path, pack):
    path = tmp_path / ("a.zip" if pack is zipped else "a.tar")
    path.write_bytes(pack(TABLE, f"../../..{tmp_path.as_posix()}/stray.csv"))
    assert len(read_points(path)) == 2
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("x", "y", "row", "crs"),
    [
        ("station_longitude_deg", "station_latitude_deg", "11.2,60.1", 4326),
        ("startLon", "startLat", "11.2,60.1", 4326),
        ("sitelong", "sitelat", "11.2,60.1", 4326),
        ("Longitud", "Latitud", "-3.7,40.4", 4326),
        ("x_deg", "y_deg", "11.2,60.1", 4326),
        ("site_lon_utm", "site_lat_utm", "500000,4000000", None),
        ("along", "lateral", "11.2,60.1", None),
    ],
)
def test_longer_names_of_degrees_give_wgs84_with_a_note(tmp_path, x, y, row, crs):
    (path := tmp_path / "a.csv").write_text(f"{x},{y}\n{row}\n")
    frame = read_points(path, x=x, y=y)
    assert frame.crs == crs
    assert any("WGS 84" in note for note in frame.attrs["geograd_notes"]) == bool(crs)

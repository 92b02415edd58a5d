"""A damaged saved fit is refused, or else loads as it was saved. It is never believed."""

import hashlib
import json
import re
from pathlib import Path

import netCDF4
import numpy as np
import pytest

import geograd
from geograd.store import digests, fits, netcdf

FIXTURES = Path(__file__).parent / "saved_fits"


@pytest.fixture(scope="module")
def current(tmp_path_factory):
    fit = geograd.load(FIXTURES / "format2" / "probit.nc")
    return fit.save(tmp_path_factory.mktemp("current") / "fit.nc").read_bytes()


@pytest.fixture
def saved(current, tmp_path):
    (tmp_path / "fit.nc").write_bytes(current)
    return tmp_path / "fit.nc"


# Bytes past the mark of an index: its count of chunks, then the first one's mask of skipped filters
# and its position in the array.
@pytest.mark.parametrize(("offset", "bit"), [(6, 0), (28, 0), (28, 1), (28, 2), (36, 0)])
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_flipped_bit_in_an_index_of_chunks_is_not_believed(saved, version, offset, bit):
    content = (saved if version == 3 else FIXTURES / f"format{version}" / "probit.nc").read_bytes()
    marks = [mark.start() for mark in re.finditer(b"TREE\x01", content)]
    assert len(marks) > 20
    for mark in np.random.default_rng(offset + bit).choice(marks, 3, replace=False):
        damaged = bytearray(content)
        damaged[mark + offset] ^= 1 << bit
        saved.write_bytes(damaged)
        with pytest.raises(geograd.GeogradError, match=r"is damaged.*fresh copy"):
            geograd.load(saved)


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (lambda file: file["response/values"].__setitem__(0, 7.0), "/response/values"),
        (lambda file: file["points"].__setitem__((-1, -1), 7.0), "/points"),
        (lambda file: file.setncattr("family", "poisson"), "/@family"),
        (lambda file: file.setncattr("geograd_format", 2), "/@geograd_format"),
        (lambda file: file.delncattr("seed"), "/@seed"),
        (lambda file: file.renameVariable("values", "sizes"), "/values"),
        (lambda file: file.createVariable("sizes", "f8", ("values_0",)), "/sizes"),
        (lambda file: file.renameVariable("digests", "other"), "digests"),
    ],
)
def test_a_change_that_keeps_every_checksum_of_hdf5_is_refused(saved, edit, named):
    with netCDF4.Dataset(saved, "a") as file:
        edit(file)
    with pytest.raises(geograd.GeogradError, match=f"damaged.*{named}"):
        geograd.load(saved)


def test_a_copy_compressed_afresh_and_given_a_licence_still_loads(saved, tmp_path):
    def copy(source, target):
        target.setncatts(source.__dict__)
        for name, dimension in source.dimensions.items():
            target.createDimension(name, len(dimension))
        for name, old in source.variables.items():
            old.set_auto_mask(False)
            target.createVariable(name, old.dtype, old.dimensions, zlib=True)[:] = old[:]
        for name, group in source.groups.items():
            copy(group, target.createGroup(name))

    with netCDF4.Dataset(saved) as source, netCDF4.Dataset(tmp_path / "copy.nc", "w") as target:
        copy(source, target)
        target.license = "CC-BY-4.0"
    assert geograd.load(tmp_path / "copy.nc").summary().equals(geograd.load(saved).summary())


def test_whatever_is_written_gets_the_digest_that_the_manual_describes(tmp_path):
    values = np.arange(6.0).reshape(3, 2)
    with netcdf.writing(tmp_path / "any.nc") as file:
        inner = file.createGroup("new").createGroup("deep")
        inner.setncatts({"unit": "m"})
        netcdf.create(inner, "table", (3, 2), float, (2, 1))[...] = values
        digests.write_digests(file)
    with netCDF4.Dataset(tmp_path / "any.nc") as file:
        assert json.loads(file["digests"][:].tobytes()) == {
            "/new/deep@unit": hashlib.sha256(b'["m"]').hexdigest(),
            "/new/deep/table": hashlib.sha256(b"<f8(3, 2)" + values.tobytes()).hexdigest(),
        }


def test_any_failure_on_an_older_file_is_explained(monkeypatch):
    monkeypatch.setattr(fits, "_read_surface", lambda *arguments: 1 / 0)
    with pytest.raises(geograd.GeogradError, match="damaged"):
        geograd.load(FIXTURES / "format1" / "probit.nc")

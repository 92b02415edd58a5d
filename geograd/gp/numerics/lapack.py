"""The few LAPACK calls that dominate the run time, made without holding the interpreter lock.

`scipy.linalg` keeps the lock, so threads calling it would take turns. SciPy also exports the same
routines as C functions for compiled code, and ctypes releases the lock around those. They take
32-bit integers in most builds of SciPy. In any other (ILP64), `scipy.linalg` does the work.
All arrays are C-ordered float64, and the first argument is overwritten.
"""

import ctypes
import re
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import cython_blas, cython_lapack

from geograd.common.aliases import Array
from geograd.common.threads import imap

_ROUTINES = ("dtpttr", "dpotrf", "dtrsm", "dtrsv", "dtrmm", "dpbtrf", "dtbsv")
_FEW_ROWS, _FEW_IN_CACHE, _CACHED_BYTES = 3, 10, 8e6
"""Up to so many right-hand sides are quicker one at a time than packed into blocks, and more if
the band is small enough to stay in the cache."""
_THREADED = 3e6
"""From so many rows times the square of the band's width, two threads are the quicker."""


def fill_above(matrix: Array, entries: Array) -> Array:
    """The matrix (n, n) with `entries` (n (n - 1) / 2,) above its diagonal, row by row."""
    size = len(matrix)
    if is_direct():
        _checked("dtpttr", b"L", size - 1, entries, matrix.ravel()[1:], size)
    else:
        matrix[np.triu_indices(size, 1)] = entries
    return matrix


def cholesky(matrix: Array) -> Array:
    """L' for ``matrix = L L'`` (n, n), in the upper triangle. The lower is not read or cleared."""
    size = len(matrix)
    if is_direct():
        _checked("dpotrf", b"L", size, matrix, size)
    else:
        factor = linalg.cholesky(matrix, check_finite=False)
        np.copyto(matrix, factor, where=np.tri(size, dtype=bool).T)
    return matrix


def whiten(rows: Array, factor: Array, transposed: bool = False) -> Array:
    """Each row b of `rows` (..., n) replaced by ``L^-1 b`` or ``L^-T b``. See `cholesky`."""
    size, operation = len(factor), b"T" if transposed else b"N"
    if not is_direct():
        flat = rows.reshape(-1, size)
        flat[:] = linalg.solve_triangular(factor.T, flat.T, transposed, True, check_finite=False).T
    elif rows.size == size:  # For one row, dtrsm would spend most of its time packing L.
        _call("dtrsv", b"L", operation, b"N", size, factor, size, rows, 1)
    else:
        count = rows.size // size
        _call("dtrsm", b"L", b"L", operation, b"N", size, count, 1.0, factor, size, rows, size)
    return rows


def band_cholesky(band: Array) -> Array:
    """L for a banded ``Q = L L'``. Element (i + k, i) of either is ``band[i, k]``: (n, width)."""
    size, width = band.shape
    if is_direct():
        _checked("dpbtrf", b"L", size, width - 1, band, width)
    else:
        band[:] = linalg.cholesky_banded(band.T, lower=True, check_finite=False).T
    return band


def band_solve(rows: Array, band: Array, transposed: bool = False) -> Array:
    """Each row b of `rows` (k, n) replaced by ``L^-1 b`` or ``L^-T b``. See `band_cholesky`.

    Many rows are solved soonest in Fortran order, which needs no copies.
    """
    (size, width), operation = band.shape, b"T" if transposed else b"N"
    flat = rows.reshape(-1, size)
    if not len(flat):
        return rows
    if not is_direct():
        flat[:] = linalg.lapack.dtbtrs(band.T, flat.T, "L", operation.decode())[0].T
    elif len(flat) <= (_FEW_IN_CACHE if band.nbytes < _CACHED_BYTES else _FEW_ROWS) or width < 2:
        for row in rows if rows.ndim == 2 else [rows]:
            own = np.ascontiguousarray(row)
            _call("dtbsv", b"L", operation, b"N", size, width - 1, band, width, own, 1)
            row[:] = own
    elif len(flat) * width**2 < _THREADED:
        _solve_by_blocks(rows, band, transposed)
    else:
        # Always in halves, so that rounding does not depend on the number of threads.
        list(imap(lambda half: _solve_by_blocks(half, band, transposed), np.array_split(rows, 2)))
    return rows


def _solve_by_blocks(rows: Array, band: Array, transposed: bool) -> None:
    """Reads the band once for all the rows, with products of matrices in place of vectors.

    Cut into squares as wide as the band, L has a lower triangle on its diagonal and an upper
    triangle below each. Both lie in the band's storage as they would in a full matrix whose
    columns are one element shorter than the band's.
    """
    size, side = len(band), band.shape[1] - 1
    count, stored = len(rows), band.ravel()
    carried, starts = np.empty((side, count)), range(0, size, side)
    # The rows are the columns of `block`, so BLAS works from the right with the other transpose.
    opposite = b"N" if transposed else b"T"
    for step, start in enumerate(reversed(starts) if transposed else starts):
        length, corner = min(side, size - start), start * (side + 1)
        block = np.ascontiguousarray(rows[:, start : start + length].T)
        if step:
            below = stored[corner + side if transposed else corner - side * side :]
            shape = count, side
            _call("dtrmm", b"R", b"U", opposite, b"N", *shape, 1.0, below, side, carried, count)
            block -= carried[:length]
        diagonal = stored[corner:]
        _call("dtrsm", b"R", b"L", opposite, b"N", count, length, 1.0, diagonal, side, block, count)
        rows[:, start : start + length] = block.T
        carried[:length], carried[length:] = block, 0


@cache
def is_direct() -> bool:
    """Whether SciPy's C functions take what `_call` gives: characters, C ints and doubles.

    An ILP64 build declares ``int64_t`` in the place of ``int`` (SciPy 1.18 reference, "BLAS
    Functions for Cython"). A declaration that is not recognised counts as such a build.
    """
    argument = rb"(char|int|double|\w+_d) \*"
    expected = re.compile(rb"void \(%s(, %s)*\)" % (argument, argument))
    return all(expected.fullmatch(_signature(name)) for name in _ROUTINES)


def _checked(name: str, *arguments: object) -> None:
    status = ctypes.c_int()
    _call(name, *arguments, last=ctypes.byref(status))
    if status.value:
        raise np.linalg.LinAlgError("the matrix is not positive definite")


def _call(name: str, *arguments: Any, last: object = None) -> None:
    # This runs with the lock held, many thousands of times, so it is kept lean.
    pointers = [_address(a) if isinstance(a, np.ndarray) else _constant(a) for a in arguments]
    if last is not None:
        pointers.append(last)
    _routine(name, len(pointers))(*pointers)


def _address(array: Array) -> int:
    if array.dtype.char != "d" or not array.flags.c_contiguous:
        raise TypeError("LAPACK needs C-ordered float64 arrays")
    if array.size and array.flags.writeable:  # Three times as quick, where it is allowed.
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


@lru_cache(maxsize=1024, typed=True)
def _constant(value: bytes | int | float) -> object:
    """A pointer to an argument that LAPACK only reads."""
    if isinstance(value, bytes):
        return value
    return ctypes.pointer(
        ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int(value)
    )


def _capsule(name: str) -> object:
    return {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]


def _signature(name: str) -> bytes:
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    return get_name(("PyCapsule_GetName", ctypes.pythonapi))(_capsule(name))


@cache
def _routine(name: str, count: int) -> Callable[..., None]:
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    locate = get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))
    address = locate(_capsule(name), _signature(name))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address)

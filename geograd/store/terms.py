"""The terms of a saved fit: their numbers in a record, and their arrays beside it."""

from dataclasses import fields
from typing import Any

import numpy as np

from geograd.store.netcdf import get, put
from geograd.terms import COVARIATE_SURFACE, RATE_TERMS, TERMS, Term


def write_term(group: Any, term: Term, position: int) -> dict[str, Any]:
    """Writes the term's arrays, and returns the rest for the group's record."""
    numbers, prefix = {}, f"term{position}"
    for field in fields(term):
        if isinstance(value := getattr(term, field.name), np.ndarray):
            put(group, f"{prefix}_{field.name}", value)
        else:
            numbers[field.name] = value
    return {"name": term.symbol, "numbers": numbers, "prefix": prefix}


def read_term(group: Any, entry: dict[str, Any]) -> Term:
    # In format 2 every term is on the covariate, and its arrays are named after it.
    kind = (TERMS | RATE_TERMS)[entry["name"]]
    numbers = {"input": COVARIATE_SURFACE} | entry["numbers"]
    prefix = entry.get("prefix", kind.symbol)
    stored = (field.name for field in fields(kind) if field.name not in numbers)
    return kind(**numbers | {name: get(group, f"{prefix}_{name}") for name in stored})

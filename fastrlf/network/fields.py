"""The columns of a balanced network, for the files that have not moved to `schema`."""

from fastrlf.network.schema import (
    BACK_FIELDS,
    END_SHUNTS,
    FIELDS,
    FINITE,
    FLAG,
    LIMIT,
    NOT_NEGATIVE,
    POSITIVE,
    RATING,
    SET_POINT,
    ZIP_FIELDS,
    Rule,
)

__all__ = [
    "BACK_FIELDS",
    "END_SHUNTS",
    "FIELDS",
    "FINITE",
    "FLAG",
    "IDS",
    "LIMIT",
    "NOT_NEGATIVE",
    "POSITIVE",
    "RATING",
    "SET_POINT",
    "ZIP_FIELDS",
    "Rule",
]

IDS = {
    "bus_ids": "bus",
    "junction_ids": "junction",
    "branch_ids": "branch",
    "from_bus": "branch",
    "to_bus": "branch",
    "source_bus": "source",
    "gen_bus": "generator",
}

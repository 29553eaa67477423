"""Pickles of earlier releases, which lack the fields that came later."""

import dataclasses
from typing import Any


def set_state(module: Any, state: dict[str, Any]) -> None:
    """A `__setstate__` that gives each missing field its default."""
    for field in dataclasses.fields(module):
        if field.default is not dataclasses.MISSING:
            vars(module)[field.name] = field.default
    vars(module).update(state)

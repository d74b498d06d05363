"""What a user may say about which pairs come out, and with what. Importing this loads neither NumPy nor Beam."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from beamjoin.errors import InputError


@dataclass(frozen=True)
class Matching:
    """The options that choose among a join's pairs and add columns to them.

    The best pair has the highest similarity or the lowest distance, then the earliest left row, then right row.

    Attributes:
        top: Keep each left row's so many best pairs. In a self-join every row is a left row.
        one_to_one: Take the pairs from the best down, and keep one if neither of its rows has a partner yet.
        keep_unmatched: A left row that is in no pair comes once, with nulls on the right.
        carry: Names or patterns of the inputs' columns that the result is to show.
    """

    top: int | None = None
    one_to_one: bool = False
    keep_unmatched: bool = False
    carry: tuple[str, ...] = ()

    @staticmethod
    def of(said: Mapping[str, Any]) -> Matching:
        """From a command's flags, among which may be others."""
        return Matching(**{own.name: said[own.name] for own in fields(Matching) if said.get(own.name) is not None})

    def __post_init__(self) -> None:
        if self.top is not None:
            if isinstance(self.top, bool) or not isinstance(self.top, numbers.Integral) or self.top < 1:
                raise InputError(f"top must be a whole number of 1 or more, got {self.top!r}")
            # No input has that many rows, and the kernels count in 64 bits.
            object.__setattr__(self, "top", min(int(self.top), 1 << 60))
        for name in ("one_to_one", "keep_unmatched"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, got {getattr(self, name)!r}")
            object.__setattr__(self, name, bool(getattr(self, name)))
        object.__setattr__(self, "carry", tuple(dict.fromkeys(map(str, self.carry))))

    @property
    def is_on(self) -> bool:
        """Whether the result is anything but the bare pairs, in any order."""
        return self != Matching()

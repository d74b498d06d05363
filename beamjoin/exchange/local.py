"""References to objects in this process.

Beam pickles a step's arguments even when it runs the step in the process that built it. A step that needs the very
object, such as the user's array or a list for the result, is given a ``LocalRef`` to it instead.
"""

from __future__ import annotations

import uuid
import weakref
from dataclasses import dataclass
from typing import Generic, TypeVar, cast

T = TypeVar("T")

_shared: dict[str, object] = {}


@dataclass(frozen=True)
class LocalRef(Generic[T]):
    """The name of an object that is shared with the steps that run in this process."""

    name: str

    @staticmethod
    def to(value: T, owner: object) -> LocalRef[T]:
        """Share the value for as long as its owner lives, which is usually a pipeline."""
        name = uuid.uuid4().hex
        _shared[name] = value
        weakref.finalize(owner, _shared.pop, name)
        return LocalRef(name)

    def get(self) -> T:
        if self.name not in _shared:
            raise RuntimeError("data in memory can only reach a pipeline that runs in the same process")
        return cast(T, _shared[self.name])

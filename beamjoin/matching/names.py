"""What carried columns are called in a result, and their order there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Naming:
    """The rule that names carried columns.

    Attributes:
        prefixes: Of each side's columns: "left_" and "right_", or just "".
        id_columns: Each side's column of ids, if it has one.
        order: Names in lower case, as the user asked for them. Any others follow.
    """

    prefixes: tuple[str, ...]
    id_columns: tuple[str | None, ...]
    order: tuple[str, ...] = ()

    def columns(self, own: Sequence[str], sides: Sequence[Sequence[str]]) -> list[tuple[str, int, int]]:
        """The name, the side and the position there of each column that follows the result's ``own``.

        Namesakes of the two sides stand together. Ids are not repeated under their own name, and any other name that
        is taken gets an underscore at its end.
        """
        order = dict.fromkeys([*self.order, *(name.casefold() for names in sides for name in names)])
        rank = {name: position for position, name in enumerate(order)}
        found = [(side, position, name) for side, names in enumerate(sides) for position, name in enumerate(names)]
        columns, taken = [], set(own)
        for side, position, name in sorted(found, key=lambda column: rank[column[2].casefold()]):
            if name == self.id_columns[side] and name.casefold() == "id":
                continue
            name = self.prefixes[side] + name
            while name.casefold() in taken:
                name += "_"
            taken.add(name.casefold())
            columns.append((name, side, position))
        return columns

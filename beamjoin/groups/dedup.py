"""Deduplication of blocks. A component of two is decided by its link, and each larger one is walked by one worker.

A *fate* says that its ``row`` is dropped for the row ``kept``, with that row's ``id`` and their ``score``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsSingleton

from beamjoin.core import progress, seeds
from beamjoin.core.block import RIGHT, PairBlock, arrow_of, take_ids
from beamjoin.core.classes import classes_of
from beamjoin.core.columns import Columns, Picked
from beamjoin.core.parcels import Parcel
from beamjoin.core.runs import order_of
from beamjoin.errors import InputError
from beamjoin.groups import survivors
from beamjoin.groups.components import Components
from beamjoin.groups.desk import Desk
from beamjoin.groups.duplicates import SIDES, Home, collapse
from beamjoin.groups.figures import figures
from beamjoin.groups.keep import Keep
from beamjoin.groups.post import Post
from beamjoin.metrics import Metric
from beamjoin.phases.join import JoinBlocks
from beamjoin.phases.prepare import prepared
from beamjoin.runtime.workers import resolve
from beamjoin.settings import Settings

#: Components are dealt to so many walks that each gets about this much, or half a tile if that is less.
WALK_BYTES = 32 << 20
#: One worker walks all the distinct points of a component. A larger ``tile_bytes`` raises this limit.
LARGEST_COMPONENT_BYTES = 2 << 30


class Verdict(NamedTuple):
    """Which rows of a block stay, and for the others a table of id, kept_id and the score."""

    kept: np.ndarray
    removed: pa.Table


class DeduplicateBlocks(beam.PTransform):
    """From Blocks, or (new, old), to {"verdicts": (first row, Verdict) for each new block, "pairs", "stats"}.

    The input may also be a dict of "new", "old" and "column". The last is for a ``keep`` of max or min, and has
    (first row, table of one column) for each new block. In "pairs" the right row was dropped for the left one.

    Args:
        only_against: Drop only the rows that are near an old one.
    """

    def __init__(self, metric: Metric, settings: Settings, keep: str = "first", only_against: bool = False) -> None:
        super().__init__()
        self._metric, self._settings, self._keep, self._only_against = metric, settings, Keep.of(keep), only_against

    def expand(self, inputs: Any) -> Any:
        if not isinstance(inputs, dict):
            inputs = dict(zip(SIDES, [inputs] if isinstance(inputs, beam.PCollection) else inputs, strict=False))
        sides, only_against = [inputs[name] for name in SIDES if name in inputs], self._only_against
        if only_against and len(sides) == 1:
            raise InputError("only_against needs old rows to compare with, which against names")
        # Where new rows drop no others, their order decides nothing.
        keep = Keep() if only_against else self._keep
        if keep.column is not None and "column" not in inputs:
            raise InputError(f"keep='{keep.rule}:{keep.column}' needs rows that have the column {keep.column!r}")
        settings = resolve(self._settings, sides[0].pipeline)
        metric, sides = prepared(self._metric, sides, settings)
        post, rules = Post(sides[0].pipeline, settings.threads), _Rules(metric, settings, keep, only_against)

        collapsed = collapse(post, metric, settings, sides, keep, inputs["column"] if keep.column else None)
        joins = [] if only_against else [collapsed.live[0] | "Within" >> JoinBlocks(metric, settings, mode="links")]
        if len(sides) == 2:
            joins.append(tuple(collapsed.live) | "Against" >> JoinBlocks(metric, settings, mode="links"))
        stats = joins[0]["stats"]
        if len(joins) == 2:
            stats |= "BothJoins" >> beam.Map(_both_joins, AsSingleton(joins[1]["stats"]))
        components = Components(min(WALK_BYTES, settings.tile_cap / 2), keep.rule != "first", only_against)
        labels = components.labels(post, [joined["pairs"] for joined in joins], collapsed)

        step = partial(post.step, knowing=collapsed.known)
        enlisted = step("Enlist", [collapsed.homes, labels], rules.enlist, sends=["fates", "members"], rides=["blocks"])
        walked = step("Walk", [enlisted["members"]], rules.walk, sends=["fates"])
        waiting = [enlisted["fates"], walked["fates"]]
        told = step("DecideLeaders", waiting, rules.decide_leaders, sends=["fates"], rides=["blocks"])
        decided = step("Decide", [told["fates"]], rules.decide, gives=["verdicts", "pairs"])
        return decided | {"stats": figures(post, stats, collapsed, ("kept", "removed"))}


def _both_joins(within: dict[str, Any], across: dict[str, Any]) -> dict[str, Any]:
    """The figures of the join against the old rows, which counts both inputs' rows, with the work of both joins."""
    added = ("pairs", "keys_emitted", "keys_kept", "heavy_keys", "tiles", "copies_shuffled", "candidates", "verified")
    return across | {
        name: within[name] + across[name] for name in (*added, "short_pairs", "key_bytes", "payload_bytes")
    }


@dataclass(frozen=True, eq=False)
class _Decided(Parcel):
    """A block with the fates of its leaders."""

    home: Home
    fates: Columns


@dataclass(frozen=True)
class _Rules:
    """The steps that follow the components, in their order."""

    metric: Metric
    settings: Settings
    keep: Keep
    only_against: bool

    def enlist(self, desk: Desk, key: int) -> None:
        """Sends the rows of large components to their walks, and lets the first row of each pair drop the other.

        If ranks decide which is the first, each row sends that fate as a claim, and its partner compares the ranks.
        """
        home, labels = desk.fetch_one("blocks"), desk.open("labels")
        assert home.block is not None
        if key < RIGHT:
            desk.leave_home(key, home.without_points())
        if labels is None:
            return
        may_win = (labels["partner"] - key > labels["position"]) | (key >= RIGHT or home.ranks is not None)
        pairs = labels.take(np.flatnonzero((labels["distinct"] == 2) & (labels["partner"] < RIGHT) & may_win))
        fates = _as_keepers(desk, home, pairs["position"], ranked=True)
        is_claim = None if home.ranks is None else np.ones(len(pairs), bool)
        fates = fates.changed(row=pairs["partner"], score=pairs["score"], is_claim=is_claim)
        desk.send_home("fates", fates, pairs["partner_home"])

        walked = labels.take(np.flatnonzero(labels["distinct"] > 2))
        self._check_size(home, walked, desk.known.mean_bytes)
        positions = walked["position"]
        members = _as_keepers(desk, home, positions, ranked=True).changed(position=positions, root=walked["root"])
        desk.send("members", members.changed(points=Picked(home.block.points, positions)), walked["walk"])

    def _check_size(self, home: Home, labels: Columns, mean_bytes: float) -> None:
        limit = max(LARGEST_COMPONENT_BYTES, self.settings.tile_cap)
        too_large = (labels["distinct"] * mean_bytes > limit) & (labels["root"] - home.key == labels["position"])
        for at in np.flatnonzero(too_large):
            size, name = labels["distinct"][at], home.ids[int(labels["position"][at])].as_py()
            raise InputError(
                f"the {size:,} distinct rows linked to row {name!r} take about {size * mean_bytes / 2**20:,.0f} MiB, "
                "and one worker must hold them; raise tile_bytes above that, or choose a stricter bound"
            )

    def walk(self, desk: Desk, _walk: int) -> None:
        progress.report("choosing the rows that stay")
        members, threads = desk.open("members"), self.settings.threads or 1
        assert members is not None
        of_member, old = classes_of(members["root"])[0].astype(np.int64), members["kept"] >= RIGHT
        order = self.keep.order(members.get("rank"), members["kept"])
        order = order[order_of((2 * of_member + ~old)[order])]
        members, seed = members.take(order), seeds.derive(self.settings.seed, "walk")
        earlier, later, scores = survivors.removals(
            self.metric, members["points"], of_member[order], old[order], seed, threads, self.only_against
        )
        rows = members["kept"][later]
        fates = Columns(kept=members["kept"], id=members["id"]).take(earlier).changed(row=rows, score=scores)
        desk.send_home("fates", fates, rows - members["position"][later])

    def decide_leaders(self, desk: Desk, key: int) -> None:
        home = desk.fetch_one("blocks")
        fates = _together(desk, home, desk.open("fates"))
        if fates.get("is_claim") is not None:
            lost = fates["is_claim"].copy()
            lost[lost] = ~self._wins(home, fates.take(np.flatnonzero(lost)))
            fates = fates.changed(rank=None, is_claim=None).take(np.flatnonzero(~lost))
        if (followers := home.followers) is not None:
            passed, heirs = self._passed_on(desk, home, fates, followers["leader"])
            passed = passed.changed(row=followers["row"][heirs])
            desk.send_home("fates", passed, followers["home"][heirs])
        desk.leave_home(key, _Decided(home, fates))

    def _wins(self, home: Home, claims: Columns) -> np.ndarray:
        """Whether each claimant gets to stay before the row that it claims."""
        assert home.ranks is not None
        own = take_ids(home.ranks, claims["row"] - home.key)
        rows = np.concatenate([claims["kept"], claims["row"]])
        order = self.keep.order(pa.concat_arrays([claims["rank"], own]), rows)
        places = np.empty(len(order), np.int64)
        places[order] = np.arange(len(order))
        return places[: len(own)] < places[len(own) :]

    def _passed_on(self, desk: Desk, home: Home, fates: Columns, heads: np.ndarray) -> tuple[Columns, np.ndarray]:
        """For duplicates of these heads: the fates, still without their rows, and which of the duplicates gets each."""
        fate_of = np.full(len(home.ids), -1)
        fate_of[fates["row"] - home.key] = np.arange(len(fates))
        fate_of = fate_of[heads]
        shared, own = np.flatnonzero(fate_of >= 0), np.flatnonzero((fate_of < 0) & (not self.only_against))
        for_heads = _as_keepers(desk, home, heads[own]).changed(score=home.own_scores(heads[own]))
        passed = Columns.concatenate([fates.changed(row=None).take(fate_of[shared]), for_heads])
        return passed, np.concatenate([shared, own])

    def decide(self, desk: Desk, key: int) -> None:
        decided = desk.fetch_one("blocks")
        home, duplicates = decided.home, decided.home.duplicates
        fates = _together(desk, home, decided.fates, desk.open("fates"))
        passed, heirs = self._passed_on(desk, home, fates, home.heads[duplicates])
        fates = _together(desk, home, fates, passed.changed(row=duplicates[heirs] + key))

        fate_of = np.full(len(home.ids), -1)
        fate_of[fates["row"] - key] = np.arange(len(fates))
        dropped = np.flatnonzero(fate_of >= 0)
        fates, ids = fates.take(fate_of[dropped]), take_ids(home.ids, dropped)
        columns = [ids, fates["id"], arrow_of(fates["score"])]
        removed = pa.Table.from_arrays(columns, ["id", "kept_id", self.metric.score_name])
        desk.give("verdicts", (key, Verdict(fate_of < 0, removed)))
        if len(dropped):
            desk.give("pairs", PairBlock(fates["kept"], fates["row"], fates["id"], ids, fates["score"]))
        desk.census.count(kept=len(fate_of) - len(dropped), removed=len(dropped))


def _as_keepers(desk: Desk, home: Home, positions: np.ndarray, ranked: bool = False) -> Columns:
    """Rows as fates name them. Their ids are text if the old and the new input have different types."""
    ids = take_ids(home.ids, positions)
    return Columns(
        kept=positions.astype(np.int64) + home.key,
        id=ids.cast(pa.string()) if len(desk.known.id_types) > 1 else ids,
        rank=take_ids(home.ranks, positions) if ranked and home.ranks is not None else None,
    )


def _together(desk: Desk, home: Home, *fates: Columns | None) -> Columns:
    nobody = np.empty(0, np.int64)
    none = _as_keepers(desk, home, nobody).changed(row=nobody, score=np.empty(0))
    return Columns.concatenate([none, *(part for part in fates if part is not None)])

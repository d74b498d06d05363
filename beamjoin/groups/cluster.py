"""Clusters of blocks, from a join whose tiles emit only spanning forests."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamjoin.core.block import PairBlock, take_ids
from beamjoin.core.columns import Columns
from beamjoin.core.parcels import Parcel
from beamjoin.groups.components import Components
from beamjoin.groups.desk import Desk
from beamjoin.groups.duplicates import Home, collapse
from beamjoin.groups.figures import figures
from beamjoin.groups.ids import Ids
from beamjoin.groups.keep import Keep
from beamjoin.groups.post import Post
from beamjoin.metrics import Metric
from beamjoin.phases.join import JoinBlocks
from beamjoin.phases.prepare import prepared
from beamjoin.runtime import steps
from beamjoin.runtime.workers import resolve
from beamjoin.settings import Settings


@dataclass(frozen=True, eq=False)
class _Named(Parcel):
    """A block with the ``position``, ``root`` and ``name`` of each linked leader, if it has any."""

    home: Home
    labels: Columns | None


class ClusterBlocks(beam.PTransform):
    """From Blocks to a dict of PCollections.

    ========  ==========================================================
    clusters  (first row, table of id and cluster) for each block
    ids       ``Ids`` for each block, which mark the rows that name a cluster
    pairs     the links, which join each equal to its leader too
    stats     one dict
    ========  ==========================================================
    """

    def __init__(self, metric: Metric, settings: Settings) -> None:
        super().__init__()
        self._metric, self._settings = metric, settings

    def expand(self, blocks: Any) -> Any:
        settings = resolve(self._settings, blocks.pipeline)
        metric, sides = prepared(self._metric, [blocks], settings)
        post = Post(blocks.pipeline, settings.threads)
        collapsed = collapse(post, metric, settings, sides, Keep(), named=True)
        joined = collapsed.live[0] | JoinBlocks(metric, settings, mode="links")
        waiting = [collapsed.homes, Components().labels(post, [joined["pairs"]], collapsed)]
        told = post.step(
            "NameLeaders", waiting, _name_leaders, knowing=collapsed.known, sends=["names"], rides=["blocks"]
        )
        named = post.step("Name", [told["names"]], _name, gives=["clusters", "ids", "pairs"])
        links = joined["pairs"] | "LinksById" >> steps.Map(_by_id)
        pairs = (links, named["pairs"]) | "AllLinks" >> beam.Flatten()
        return named | {"pairs": pairs, "stats": figures(post, joined["stats"], collapsed)}


def _by_id(links: PairBlock) -> PairBlock:
    return replace(links, left_ids=links.left_ids.field("id"), right_ids=links.right_ids.field("id"))


def _clusters(home: Home, labels: list[Columns | None]) -> Columns:
    """The ``root`` and the ``name`` of each row, which are its own unless it has a label."""
    own = Columns(root=home.key + np.arange(len(home.ids)), name=home.ids)
    given = [part for part in labels if part is not None]
    source, start = np.arange(len(own)), len(own)
    for part in given:
        source[part["position"]] = start + np.arange(len(part))
        start += len(part)
    parts = [own, *(Columns(root=part["root"], name=part["name"]) for part in given)]
    return Columns.concatenate(parts).take(source[home.heads])


def _name_leaders(desk: Desk, key: int) -> None:
    home, labels = desk.fetch_one("blocks"), desk.open("labels")
    if (followers := home.followers) is not None:
        leaders = followers["leader"]
        names = _clusters(home, [labels]).take(leaders)
        names = names.changed(
            position=followers["row"] - followers["home"],
            leader=leaders.astype(np.int64) + key,
            leader_id=take_ids(home.ids, leaders),
        )
        desk.send_home("names", names, followers["home"])
    desk.leave_home(key, _Named(home.without_points(), labels))


def _name(desk: Desk, key: int) -> None:
    named, followed = desk.fetch_one("blocks"), desk.open("names")
    home, ids = named.home, named.home.ids
    clusters = _clusters(home, [named.labels, followed])
    desk.give("clusters", (key, pa.Table.from_arrays([ids, clusters["name"]], ["id", "cluster"])))
    desk.give("ids", Ids(key, ids, clusters["root"] - key == np.arange(len(ids))))

    def link(leaders: np.ndarray, leader_ids: pa.Array, duplicates: np.ndarray) -> None:
        scores = home.own_scores(home.heads[duplicates])
        desk.give("pairs", PairBlock(leaders, duplicates + key, leader_ids, take_ids(ids, duplicates), scores))

    if len(duplicates := home.duplicates):
        link(home.heads[duplicates].astype(np.int64) + key, take_ids(ids, home.heads[duplicates]), duplicates)
    if followed is not None:
        link(followed["leader"], followed["leader_id"], followed["position"])

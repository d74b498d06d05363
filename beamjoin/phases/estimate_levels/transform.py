"""Phase 1: profile the data, make the plan, and give each point its level."""

from __future__ import annotations

import dataclasses
import pickle
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import apache_beam as beam
from apache_beam.internal.cloudpickle import cloudpickle

from beamjoin.errors import InputError
from beamjoin.exchange.blocks import BlockRef, Blocks, stored
from beamjoin.exchange.context import ExecutionContext
from beamjoin.exchange.counters import Counters
from beamjoin.exchange.graph import Broadcast, Graph
from beamjoin.exchange.step import BundleStep, Output
from beamjoin.kernels import isa
from beamjoin.metrics import Metric
from beamjoin.phases.estimate_levels import counted
from beamjoin.phases.estimate_levels.plan import SHARD_BYTES, LeveledBlock, Plan
from beamjoin.phases.estimate_levels.planner import make_plan, sample_size
from beamjoin.phases.estimate_levels.profile import PartialProfile, Profile, Totals
from beamjoin.phases.phase import LevelsOutput, Phase
from beamjoin.phases.prepare import prepared
from beamjoin.settings import Settings


class _PlanCoder(beam.coders.Coder):
    """The coder for whatever holds a plan, and so perhaps a user's metric, whose class plain pickle cannot find."""

    def encode(self, value: Plan | LeveledBlock) -> bytes:
        return cloudpickle.dumps(value)

    def decode(self, data: bytes) -> Any:
        return pickle.loads(data)

    def estimate_size(self, value: Plan | LeveledBlock) -> int:
        # Beam would otherwise encode blocks that go nowhere, only to measure them.
        return value.block.nbytes if isinstance(value, LeveledBlock) else value.sample_bytes


beam.coders.registry.register_coder(Plan, _PlanCoder)
beam.coders.registry.register_coder(LeveledBlock, _PlanCoder)


class EstimateLevels(Phase):
    """Phase 1, from Blocks, or a (left, right) tuple of them, to {"plan": one Plan, "leveled": LeveledBlocks}.

    The keyword arguments are the settings of ``SimilarityJoin``.
    """

    def __init__(self, metric: Metric, **settings: Any) -> None:
        self._metric, self._settings = metric, Settings(**settings)
        super().__init__(self._settings.threads)

    def _within(self, graph: Graph, inputs: int = 1) -> Self:
        """In a larger graph, it is applied to the BlockRefs of so many inputs."""
        self._inputs = inputs
        return super()._within(graph)

    @beam.typehints.no_annotations
    def expand(self, inputs: beam.PCollection | tuple[beam.PCollection, ...]) -> LevelsOutput:
        sides = _checked_sides(inputs)
        graph = self._graph(sides[0].pipeline)
        if self._outer is None:
            blocks = Blocks.of(graph, [stored(graph, side, k) for k, side in enumerate(sides)])
        else:
            blocks = Blocks(sides[0], self._inputs)
        metric, blocks = prepared(graph, self._metric, blocks)
        plan = planned(graph, metric, self._settings, blocks)
        if self._settings.estimator == "counted":
            leveled = counted.leveled(graph, blocks, Broadcast.of_one(plan))
        else:
            leveled = graph.plain_step("Level", blocks.refs, _by_sample, Broadcast.of_one(plan), parallel=True)
        leveled.element_type = LeveledBlock
        return {"plan": plan, "leveled": leveled}


def _checked_sides(inputs: beam.PCollection | tuple[beam.PCollection, ...]) -> list[beam.PCollection]:
    sides = [inputs] if isinstance(inputs, beam.PCollection) else list(inputs)
    if len(sides) not in (1, 2):
        raise InputError(f"a join takes one PCollection or a (left, right) tuple, got {len(sides)}")
    if not all(side.windowing.is_default() for side in sides):
        raise InputError("a join needs the global window with the default trigger; apply WindowInto(GlobalWindows())")
    return sides


def planned(
    graph: Graph, metric: Metric, settings: Settings, blocks: Blocks, least_sample: int = 0
) -> beam.PCollection:
    """Add the steps that make the one Plan. It keeps its samples only if ``least_sample`` asks for some."""
    isa.chosen()  # a wrong BEAMJOIN_KERNEL should fail before any data is read
    settings, totals = graph.context.resolve(settings), []
    if graph.context.is_large:
        # Given the totals, all bundles together keep little more than one sample. Without them each keeps one.
        counters = graph.step("CountPoints", blocks.refs, _count, outputs=["totals"], counts=False)["totals"]
        totals = [graph.total("Totals", counters)]
    size = max(sample_size(settings.partitions or 1), least_sample)
    parts = graph.plain_step("Profile", blocks.refs, _ProfileBundle(size, settings), *totals)
    plan_from = partial(_plan, metric, settings, size, blocks.inputs == 1, least_sample > 0)
    plan = graph.plain_step("Plan", None, plan_from, Broadcast(list, (parts,)))
    plan.element_type = Plan
    return plan


def _count(context: ExecutionContext, ref: BlockRef) -> Iterator[Output]:
    block = ref.get(context.store)
    yield Output("totals", Counters(vectors={f"input {block.is_right:d}": Totals.of(block).vector()}))


class _ProfileBundle(BundleStep):
    """The step that gives a bundle's part of the profile, with its samples in the store."""

    def __init__(self, size: int, settings: Settings) -> None:
        self._profile = Profile(size, settings.audit, settings.seed)
        self._is_new = True

    def __call__(self, context: ExecutionContext, ref: BlockRef, totals: Counters | None = None) -> tuple[()]:
        if self._is_new and totals is not None:
            self._profile.fit([Totals(*map(int, totals.vectors.get(f"input {side}", ()))) for side in (0, 1)])
        self._is_new = False
        self._profile.add(ref.get(context.store))
        return ()

    def finish(self, context: ExecutionContext) -> Iterator[PartialProfile]:
        part = self._profile.part()
        yield part._replace(samples=tuple(own and context.store.put(own, once=True) for own in part.samples))


def _plan(
    metric: Metric,
    settings: Settings,
    size: int,
    self_join: bool,
    keeps_samples: bool,
    context: ExecutionContext,
    _impulse: bytes,
    parts: list[PartialProfile],
) -> Iterator[Plan]:
    context.status.advance("planning")
    profile = Profile(size, settings.audit, settings.seed)
    for part in parts:
        profile.merge(part._replace(samples=tuple(ref and context.store.get(ref) for ref in part.samples)))
    plan = make_plan(profile, metric, settings, self_join)
    yield dataclasses.replace(plan, samples=plan.samples * keeps_samples, shard_bytes=context.scaled(SHARD_BYTES))


def _by_sample(context: ExecutionContext, ref: BlockRef, plan: Plan) -> Iterator[LeveledBlock]:
    block = ref.get(context.store)
    yield LeveledBlock(ref, block, plan.sampled_level_indexes(block), plan)

"""Phase 1: profile the data, make the plan, and give each point its level."""

from __future__ import annotations

import dataclasses
import functools
import pickle
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.internal.cloudpickle import cloudpickle
from apache_beam.transforms.window import GlobalWindows

from beamjoin.core import parcels, progress
from beamjoin.core.block import RIGHT, Block
from beamjoin.core.tally import Tally
from beamjoin.errors import InputError
from beamjoin.kernels import isa
from beamjoin.metrics import Metric
from beamjoin.phases.estimate_levels import counted
from beamjoin.phases.estimate_levels.plan import LeveledBlock, Plan
from beamjoin.phases.estimate_levels.planner import make_plan, sample_size
from beamjoin.phases.estimate_levels.profile import Profile, Totals
from beamjoin.phases.prepare import prepared
from beamjoin.runtime import site, steps
from beamjoin.runtime.common import summed
from beamjoin.runtime.workers import resolve
from beamjoin.settings import Settings


class _PlanCoder(beam.coders.Coder):
    """A plan may hold a user's metric, whose class plain pickle cannot find. Each process decodes it once."""

    def encode(self, plan: Plan) -> bytes:
        return cloudpickle.dumps(plan)

    def decode(self, data: bytes) -> Plan:
        # In one process the bytes are a handle, which the next run uses again.
        return pickle.loads(data) if parcels.in_session() else _decoded(data)


_decoded = functools.lru_cache(4)(pickle.loads)
beam.coders.registry.register_coder(Plan, _PlanCoder)


class _Profiling(steps.SitedFn):
    """Gives a bundle's profile. With the totals known, all bundles together keep little more than one sample."""

    def __init__(self, size: int, settings: Settings) -> None:
        self._shape = size, settings.audit, settings.seed

    def start_bundle(self) -> None:
        super().start_bundle()
        self._profile: Profile | None = None

    def process(self, block: Block, tallies: list[Tally]) -> Iterable[Any]:
        if self._profile is None:
            self._profile = Profile(*self._shape, _totals(tallies))
        self._profile.add(block)
        return ()

    def finish_bundle(self) -> Iterator[Any]:
        if self._profile is not None and self._profile.settle():
            yield GlobalWindows.windowed_value(self._profile)
        yield from super().finish_bundle()


class MakePlan(beam.PTransform):
    """From Blocks, or a (left, right) tuple of them, to {"plan": one Plan, "blocks": those of both inputs}.

    The plan keeps its samples only if ``least_sample`` asks for some.
    """

    def __init__(self, metric: Metric, settings: Settings, least_sample: int = 0) -> None:
        super().__init__()
        self._metric, self._settings, self._least_sample = metric, settings, least_sample

    def expand(self, inputs: Any) -> Any:
        sides = _checked_sides(inputs)
        isa.chosen()  # a wrong BEAMJOIN_KERNEL should fail before any data is read
        pipeline, self_join, keeps_samples = sides[0].pipeline, len(sides) == 1, self._least_sample > 0
        settings = resolve(self._settings, pipeline)
        metric, sides = prepared(self._metric, sides, settings)
        # This also gives the phases blocks of their own, which a Flatten needs: see runtime.steps.
        marked = [side | f"Mark{k}" >> steps.Map(_marked, k * RIGHT) for k, side in enumerate(sides)]
        blocks = marked[0] if self_join else marked | "BothTables" >> beam.Flatten()

        # In one process a single bundle sees every block, so it need not wait for their totals.
        totals = [] if site.in_process(pipeline) else summed(blocks | "Totals" >> beam.Map(_tally), "SumTotals")
        size = max(sample_size(settings.partitions or 1), self._least_sample)
        profiles = blocks | "Profile" >> steps.Step(_Profiling(size, settings), totals).with_output_types(Any)

        def plan_from(_: bytes, parts: Iterable[Profile], tallies: list[Tally]) -> Plan:
            progress.report("planning")
            profile = Profile(size, settings.audit, settings.seed, _totals(tallies))
            for part in parts:
                profile.merge(part)
            plan = make_plan(profile, metric, settings, self_join)
            return plan if keeps_samples else dataclasses.replace(plan, samples=[])

        choose = steps.Map(plan_from, beam.pvalue.AsIter(profiles), totals, gives=Plan)
        return {"plan": pipeline | "Once" >> beam.Impulse() | "Choose" >> choose, "blocks": blocks}


def _checked_sides(inputs: Any) -> list[beam.PCollection]:
    sides = [inputs] if isinstance(inputs, beam.PCollection) else list(inputs)
    if len(sides) not in (1, 2):
        raise InputError(f"a join takes one PCollection or a (left, right) tuple, got {len(sides)}")
    if not all(side.windowing.is_default() for side in sides):
        raise InputError("a join needs the global window with the default trigger; apply WindowInto(GlobalWindows())")
    return sides


def _marked(block: Block, side: int) -> Any:
    return dataclasses.replace(block, first_row=block.first_row | side) if side else block


def _tally(block: Block) -> Any:
    return Tally(vectors={f"totals {block.is_right:d}": Totals.of(block).vector()})


def _totals(tallies: list[Tally]) -> list[Totals] | None:
    vectors = Tally.total(tallies).vectors
    return [Totals(*map(int, vectors.get(f"totals {side}", ()))) for side in (0, 1)] if vectors else None


class EstimateLevels(beam.PTransform):
    """From Blocks, or a (left, right) tuple of them, to {"plan": one Plan, "leveled": LeveledBlocks}.

    The keyword arguments are those of ``SimilarityJoin``.
    """

    def __init__(self, metric: Metric, **settings: Any) -> None:
        super().__init__()
        self._metric, self._settings = metric, Settings(**settings)

    def expand(self, inputs: Any) -> Any:
        made = inputs | MakePlan(self._metric, self._settings)
        plan, threads = beam.pvalue.AsSingleton(made["plan"]), resolve(self._settings, made["plan"].pipeline).threads
        if self._settings.estimator == "counted":
            leveled = made | counted.CountPartners(threads)
        else:
            leveled = made["blocks"] | "Level" >> steps.Map(_by_sample, plan, threads=threads)
        return {"plan": made["plan"], "leveled": leveled}


def _by_sample(block: Block, plan: Plan) -> LeveledBlock:
    return LeveledBlock(block, plan.sampled_level_indexes(block))

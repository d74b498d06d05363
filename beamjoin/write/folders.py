"""An output that is a folder: one worker plans its shards, any worker assembles each, and one worker moves them in."""

from __future__ import annotations

import hashlib
import itertools
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

from beamjoin.core import parallel
from beamjoin.exchange.status import Status
from beamjoin.storage import access, locations
from beamjoin.storage.stores import REQUESTS
from beamjoin.write import assembly, staging
from beamjoin.write.parts import Part, Segment, missing, segments_of
from beamjoin.write.target import SHARD_NAME, Target


class Shard(NamedTuple):
    """A file of the folder: first the segments that are to go into it, and then where it is staged.

    Attributes:
        rank: Its position among the shards.
        name: Under ``--keep-layout``, that of its input file.
        size: Known if it is a part that is taken as it is.
        time: When it was staged, by the file system's clock.
    """

    rank: int
    name: str
    schema: pa.Schema | None = None
    segments: Sequence[Segment] = ()
    path: str = ""
    size: int | None = None
    time: float = 0


def all_segments(target: Target, parts: Sequence[Part]) -> list[Segment]:
    threads = 1 if locations.is_local(target.staging) else REQUESTS
    listed = parallel.each(lambda part: list(segments_of(target, part)), parts, threads)
    return sorted(itertools.chain.from_iterable(listed), key=lambda segment: segment[:3])


def plan(target: Target, parts: Sequence[Part]) -> list[Shard]:
    """The shards, from parts that are in order."""
    if target.mirror is not None:
        return list(_plan_mirror(target, parts))
    finished = all(part.schema is not None and target.encoding.fits(part.schema, parts[0].schema) for part in parts)
    if parts and finished and all(one.last <= other.first for one, other in itertools.pairwise(parts)):
        return [_as_shard(rank, part) for rank, part in enumerate(parts)]
    segments = all_segments(target, parts)
    schema = assembly.schema_of(target, target.encoding, segments)
    runs: list[list[Segment]] = [[]]
    size = 0
    for segment in segments:
        if size >= staging.PART_BYTES:
            runs, size = [*runs, []], 0
        runs[-1].append(segment)
        size += segment.size
    return [Shard(rank, "", schema, run) for rank, run in enumerate(runs)]


def _as_shard(rank: int, part: Part) -> Shard:
    return Shard(rank, part.first[0], path=part.path, size=part.size, time=part.time)


def _plan_mirror(target: Target, parts: Sequence[Part]) -> Iterator[Shard]:
    assert target.mirror is not None
    finished = {part.first[0]: part for part in parts if part.schema is not None}
    if len(finished) < len(parts):
        finished = {}
    segments = [] if finished else all_segments(target, parts)
    runs = {name: list(run) for name, run in itertools.groupby(segments, lambda segment: segment.order[0])}
    for rank, name in enumerate(target.mirror.files):
        if name in finished:
            yield _as_shard(rank, finished[name])
        elif name in runs or not target.mirror.are_documents or name in target.mirror.companions:
            yield Shard(rank, name, segments=runs.get(name, ()))


def assemble(target: Target, status: Status, shard: Shard) -> Shard:
    """Stage a shard as a finished file, unless it is one."""
    if shard.path:
        return shard
    path = f"{target.staging}/{locations.new_token()}"
    with locations.naming_failures(target.name):
        with locations.create(path) as file:
            if target.mirror is not None and (copied := target.mirror.to_copy(shard.name)):
                with access.opened(copied) as source:
                    shutil.copyfileobj(source, file, access.BATCH_BYTES)
            else:
                encoding = target.encoding_of(shard.name)
                if target.mirror is not None and not shard.segments:
                    schema = target.mirror.schema_of(shard.name)
                else:
                    schema = shard.schema or assembly.schema_of(target, encoding, shard.segments)
                assembly.write(file, target, encoding, schema, shard.segments, lambda _: status.check())
        return Shard(shard.rank, shard.name, path=path, time=locations.last_updated(path))


def publish(target: Target, staged: Iterable[Shard]) -> None:
    """Make staged shards the folder's content, in the place of an earlier run's."""
    shards = sorted(staged, key=lambda shard: shard.rank)
    with locations.naming_failures(target.name):
        sizes = locations.sizes_in(target.staging)
        if any(shard.size not in (None, sizes.get(os.path.basename(shard.path), shard.size)) for shard in shards):
            raise missing(target)
        (_publish_shards if target.mirror is None else _publish_mirror)(target, shards)


def _is_beside(target: Target) -> bool:
    return locations.is_local(target.location) and os.path.dirname(target.staging) != target.location


def _publish_shards(target: Target, staged: list[Shard]) -> None:
    # The names differ from every other run's, so the earlier shards stay until all of these are in place.
    run = hashlib.sha256(os.fsencode("".join(shard.path for shard in staged))).hexdigest()[:8]
    shards = {f"part-{each.rank:05}-of-{len(staged):05}-{run}{target.extension}": each.path for each in staged}
    if _is_beside(target) and not shards.keys() <= set(locations.names_in(target.location)):
        gathered = f"{target.staging}/{run}"
        _move_shards(target, shards, gathered)
        if _swap_in(gathered, target.location, lambda name: bool(SHARD_NAME.fullmatch(name))):
            return
        shards = {name: f"{gathered}/{name}" for name in shards}
    _move_shards(target, shards, target.location)
    present = locations.names_in(target.location, "part-")
    locations.delete(
        [f"{target.location}/{name}" for name in present if SHARD_NAME.fullmatch(name) and name not in shards]
    )


def _move_shards(target: Target, shards: dict[str, str], folder: str) -> None:
    """Move all the shards that are not there yet into a folder, or take them all back."""
    names = sorted(shards.keys() - set(locations.names_in(folder, "part-")))
    sources = [shards[name] for name in names]
    if names and not set(map(os.path.basename, sources)) <= set(locations.names_in(os.path.dirname(sources[0]))):
        raise missing(target)
    try:
        locations.move(sources, folder, names)
    except BaseException:
        for name in shards.keys() & set(locations.names_in(folder, "part-")):
            staged_in, staged_name = os.path.split(shards[name])
            locations.move([f"{folder}/{name}"], staged_in, [staged_name])
        raise


def _publish_mirror(target: Target, staged: list[Shard]) -> None:
    """These names are the same in every run, so only its time tells a file that an earlier attempt has moved in."""
    assert target.mirror is not None
    waiting = set(locations.names_in(target.staging))
    sources = {shard.name: shard.path for shard in staged if os.path.basename(shard.path) in waiting}
    gathered = f"{target.staging}/gathered"
    for shard in staged:
        if shard.name not in sources:
            if _is_as_new(f"{target.location}/{shard.name}", shard):
                continue
            if not _is_as_new(f"{gathered}/{shard.name}", shard):
                raise missing(target)
            sources[shard.name] = f"{gathered}/{shard.name}"
    if _is_beside(target) and len(sources) == len(staged):
        locations.move(list(sources.values()), gathered, list(sources))
        if _swap_in(gathered, target.location, target.mirror.files.__contains__):
            return
        sources = {name: f"{gathered}/{name}" for name in sources}
    parallel.each(lambda name: locations.replace(sources[name], f"{target.location}/{name}"), sources, REQUESTS)
    if dropped := target.mirror.files.keys() - {shard.name for shard in staged}:
        locations.delete([f"{target.location}/{name}" for name in dropped & locations.files_below(target.location)])


def _is_as_new(path: str, shard: Shard) -> bool:
    return locations.exists(path) and locations.last_updated(path) >= shard.time


def _swap_in(new: str, folder: str, is_ours: Callable[[str], bool]) -> bool:
    """Put a local folder in the place of another in one step, unless that would take someone else's files along."""

    def others(location: str) -> Iterator[str]:
        for inner, folders, names in os.walk(location):
            links = [name for name in folders if os.path.islink(f"{inner}/{name}")]
            # An empty folder is someone else's too.
            paths = (
                [f"{inner}/{name}" for name in (*names, *links)] if names or folders or inner == location else [inner]
            )
            yield from (name for path in paths if not is_ours(name := path[len(location) + 1 :]))

    if not os.path.exists(folder):
        os.rename(new, folder)
        return True
    if any(others(folder)):
        return False
    shutil.copymode(folder, new)
    if not locations.exchange(new, folder):
        return False
    late = list(others(new))
    locations.move([f"{new}/{name}" for name in late], folder, late)
    return True

"""Making staged parts the output, whole or not at all. A commit may be repeated from any point."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable
from functools import partial

from beamjoin.core import parallel
from beamjoin.errors import LOG, LostDataError
from beamjoin.exchange.status import Status
from beamjoin.storage import locations
from beamjoin.write import assembly, folders
from beamjoin.write.parts import Part, missing
from beamjoin.write.target import Target, discard


def commit(target: Target, parts: Iterable[Part], status: Status, expected_rows: int | None = None) -> int:
    """Make the parts the target's content, in order, remove all temporary files, and return the number of rows."""
    ordered = accept(target, parts, expected_rows)
    if target.is_folder:
        planned = folders.plan(target, ordered)
        folders.publish(target, parallel.each(partial(folders.assemble, target, status), planned, target.threads))
    else:
        with locations.naming_failures(target.name):
            _commit_file(target, ordered, status)
    finish(target, sum(part.guarded for part in ordered))
    return sum(part.rows for part in ordered)


def accept(target: Target, parts: Iterable[Part], expected_rows: int | None) -> list[Part]:
    """The parts in order, if they hold all the rows."""
    ordered = sorted(parts, key=lambda part: (part.first, part.last, part.path))
    rows = sum(part.rows for part in ordered)
    if expected_rows is not None and rows != expected_rows:
        raise LostDataError(f"{rows:,} rows reached the writer of {target.name}, but {expected_rows:,} were made")
    return ordered


def finish(target: Target, guarded: int) -> None:
    """Remove the temporary files of an output that is in place."""
    discard(target)
    if guarded:
        LOG.warning(
            f"{guarded:,} of the cells in {target.name} got a leading apostrophe, because a spreadsheet would run them "
            "as formulas; --no-formula-guard leaves them as they are"
        )


def write_text(name: str, location: str, text: str) -> None:
    """Make a text the whole content of the file that ``name`` resolved to, or leave the file as it was."""
    staging = locations.staging_for(location, False, locations.new_token())
    try:
        with locations.naming_failures(name), locations.replacing(location, staging) as file:
            file.write(text.encode(errors="replace"))
    finally:
        locations.delete_staging(staging)


def _commit_file(target: Target, parts: list[Part], status: Status) -> None:
    sizes = locations.sizes_in(target.staging)
    unfinished = hashlib.sha256(os.fsencode("".join(part.path for part in parts))).hexdigest()[:32]

    def is_there(part: Part) -> bool:
        name = os.path.basename(part.path)
        in_unfinished = f"{name}.copied" in sizes and sizes.get(unfinished)
        return f"{name}.index" in sizes and bool(in_unfinished or sizes.get(name) == part.size)

    if not all(map(is_there, parts)):
        # If an earlier attempt finished, the output is no older than the parts. Otherwise they are lost.
        finished = not target.is_stream and locations.exists(target.location)
        if finished and locations.last_updated(target.location) >= max(part.time for part in parts):
            return
        raise missing(target)
    if len(parts) == 1 and parts[0].schema is not None and not target.is_stream:
        return locations.replace(parts[0].path, target.location)

    segments = folders.all_segments(target, parts)
    schema, rows = assembly.schema_of(target, target.encoding, segments), sum(part.rows for part in parts)

    def advance(amount: int) -> None:
        status.check()
        # A progress display on the same terminal would run into the rows.
        if not target.is_stream:
            status.advance(f"writing {os.path.basename(target.name)}", amount, rows)

    is_file = locations.is_local(target.location) and not target.is_stream
    if is_file and segments and assembly.can_splice(target.encoding, schema, segments):
        assembly.splice(f"{target.staging}/{unfinished}", target, schema, segments, advance)
        return locations.replace(f"{target.staging}/{unfinished}", target.location)
    with locations.replacing(target.location, target.staging) as file:
        assembly.write(file, target, target.encoding, schema, segments, advance)

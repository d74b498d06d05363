"""Staging and committing without a pipeline."""

from beamjoin.exchange.status import Status
from beamjoin.write import commit as committing
from beamjoin.write.staging import Stager


def stage_all(target, elements, alone=False):
    """The parts of one bundle."""
    stager = Stager(target, alone)
    return [*(part for element in elements for part in stager.add(*element)), *stager.finish()]


def stage(target, order, table):
    """One table as a part of its own."""
    (part,) = stage_all(target, [(order, table)])
    return part


def commit(target, parts, expected_rows=None, listener=None):
    return committing.commit(target, parts, Status(listener), expected_rows)

"""Importing Beam quickly and quietly."""

import gc
import logging
from collections.abc import Iterator
from contextlib import contextmanager

from beamjoin.forks import NO_FORK


@contextmanager
def importing() -> Iterator[None]:
    """Pause the garbage collector, and hide Beam's warnings about connectors that are not installed.

    Imports make many objects and no garbage, so collecting during them only costs time.
    """
    with NO_FORK:
        collecting, silenced = gc.isenabled(), logging.root.manager.disable
        gc.disable()
        logging.disable(max(silenced, logging.WARNING))
        try:
            yield
        finally:
            logging.disable(silenced)
            if collecting:
                gc.enable()

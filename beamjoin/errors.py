"""The errors that beamjoin raises on purpose, and the log that takes its warnings."""

import logging

#: The command shows these warnings on the terminal. In Python they go wherever the program's logging does.
LOG = logging.getLogger("beamjoin")


class InputError(ValueError):
    """A wrong call or bad input. The message names the place, the cause and the way out."""


class LostDataError(RuntimeError):
    """Fewer or more rows left a shuffle than entered it, so the answer cannot be trusted."""


class Cancelled(Exception):
    """The run was interrupted."""

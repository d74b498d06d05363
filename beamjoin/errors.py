"""The errors that beamjoin raises on purpose, and the log that takes its warnings."""

import logging

#: The command shows these warnings on the terminal. In Python they go wherever the program's logging does.
LOG = logging.getLogger("beamjoin")


class InputError(ValueError):
    """A wrong call or bad input. The message says where, the cause and the way out."""


class LostDataError(RuntimeError):
    """The error when fewer or more rows left a shuffle than entered it, so that the answer cannot be trusted."""


class Cancelled(Exception):
    """The error that stops the steps of a run that was interrupted."""

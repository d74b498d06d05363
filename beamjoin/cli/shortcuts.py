"""Short cuts that only the owner of a process may take. The functions and the transforms take none of them."""

from __future__ import annotations

import ctypes
import gc
import os
import sys

# Building a pipeline makes many small objects that stay; a job's garbage is large arrays, freed without the collector.
_COLLECT_EVERY = 200_000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune_process() -> None:
    """Call this before NumPy or Arrow is imported."""
    gc.set_threshold(_COLLECT_EVERY)
    # The join has threads of its own, and those of OpenBLAS would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # One heap that keeps what is freed spares the operating system from clearing pages for every block.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)

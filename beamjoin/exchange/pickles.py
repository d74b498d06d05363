"""Python objects that have no Arrow form, and must wait in a store all the same."""

from __future__ import annotations

import hashlib
import hmac
import pickle
import secrets
from typing import Any

from apache_beam.internal.cloudpickle import cloudpickle

from beamjoin.errors import LostDataError

_SIGNATURE_BYTES = 32


class SignedPickles:
    """Pickles that are signed with a key in the job's graph, so that nobody can run code by editing a scratch file."""

    def __init__(self) -> None:
        self._key = secrets.token_bytes()

    def dumps(self, value: object) -> bytes:
        try:
            data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        except (pickle.PicklingError, AttributeError):  # a class that was made inside a function
            data = cloudpickle.dumps(value)
        return self._signature(data) + data

    def loads(self, signed: bytes | memoryview) -> Any:
        signature, data = signed[:_SIGNATURE_BYTES], signed[_SIGNATURE_BYTES:]
        if not hmac.compare_digest(signature, self._signature(data)):
            raise LostDataError("scratch data was changed while the job ran")
        return pickle.loads(data)

    def _signature(self, data: bytes | memoryview) -> bytes:
        return hashlib.blake2b(data, key=self._key, digest_size=_SIGNATURE_BYTES).digest()

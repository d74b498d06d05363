"""S3, through the boto3 client that Beam sets up.

Beam's own calls ask for all the rest of a file whatever the range, cannot write an empty one, take three requests for
a small one, and list a missing bucket as empty.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, BinaryIO, cast

from apache_beam.io.aws.s3io import S3IO
from botocore.exceptions import ClientError, IncompleteReadError, ReadTimeoutError, ResponseStreamingError

from beamjoin.core import parallel
from beamjoin.storage.stores import REQUESTS, Entry, Store, asking

_UPLOAD_BYTES = 16 << 20
_DELETES = 1000
_ATTEMPTS = 4


class S3(Store):
    """Amazon S3, and the stores that speak its protocol."""

    def __init__(self, system: Any, options: Any) -> None:
        super().__init__(system)
        self._client = S3IO(options=options).client.client

    def entry(self, path: str) -> Entry | None:
        head = self._head(path)
        return head and Entry(path, head["ContentLength"], head["ETag"])

    def last_updated(self, path: str) -> float:
        if (head := self._head(path)) is None:
            raise FileNotFoundError(f"{path} does not exist")
        return head["LastModified"].timestamp()

    def _head(self, path: str) -> Any:
        with asking():
            try:
                return self._client.head_object(**_object(path)) if _object(path)["Key"] else None
            except ClientError as error:
                if _status(error) != 404:
                    raise
        return None

    def _walk(self, folder: str, start: str, enter: Callable[[str], bool]) -> Iterator[Entry]:
        bucket, prefix = _object(f"{folder}/{start}").values()
        for page in self._client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix):
            for found in page.get("Contents", ()):
                yield Entry(f"s3://{bucket}/{found['Key']}", found["Size"], found["ETag"])

    def read(self, path: str, start: int = 0, stop: int | None = None) -> bytes:
        if stop is not None and stop <= start:
            return b""
        wanted = {"Range": f"bytes={start}-{'' if stop is None else stop - 1}"} if start or stop else {}

        def fetch() -> bytes:
            try:
                return self._client.get_object(**_object(path), **wanted)["Body"].read()
            except ClientError as error:
                if _status(error) == 416:  # the range begins after the end
                    return b""
                raise {404: FileNotFoundError, 403: PermissionError}.get(_status(error), OSError)(str(error)) from None

        with asking():
            # boto3 repeats a request that fails, but not an answer that breaks off.
            for _ in range(_ATTEMPTS - 1):
                with suppress(IncompleteReadError, ReadTimeoutError, ResponseStreamingError):
                    return fetch()
            return fetch()

    def create(self, path: str) -> BinaryIO:
        return cast(BinaryIO, _Upload(self._client, _object(path)))

    def rename(self, sources: list[str], destinations: list[str]) -> None:
        def copy(paths: tuple[str, str]) -> None:
            self._client.copy(_object(paths[0]), **_object(paths[1]))

        with asking():
            parallel.each(copy, zip(sources, destinations, strict=True), REQUESTS)
        self.delete(sources)

    def delete(self, paths: list[str]) -> None:
        with asking():
            for start in range(0, len(paths), _DELETES):
                keys = [{"Key": _object(path)["Key"]} for path in paths[start : start + _DELETES]]
                answer = self._client.delete_objects(Bucket=_object(paths[0])["Bucket"], Delete={"Objects": keys})
                if errors := answer.get("Errors"):
                    raise OSError(f"cannot delete {errors[0]['Key']}: {errors[0]['Message']}")


def _object(path: str) -> dict[str, str]:
    bucket, _, key = path.removeprefix("s3://").partition("/")
    return {"Bucket": bucket, "Key": key}


def _status(error: ClientError) -> int:
    return error.response["ResponseMetadata"]["HTTPStatusCode"]


class _Upload(io.RawIOBase):
    """An object that appears when it is closed, and not if a ``with`` block fails or it is merely dropped."""

    def __init__(self, client: Any, name: dict[str, str]) -> None:
        self._client, self._name = client, name
        self._held = io.BytesIO()
        self._sent: list[dict[str, Any]] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        size = self._held.write(data)
        # An upload has at most 10,000 requests, so the later ones grow.
        if self._held.tell() >= _UPLOAD_BYTES << len(self._sent) // 1250:
            self._send()
        return size

    def _send(self) -> None:
        with asking():
            if "UploadId" not in self._name:
                self._name["UploadId"] = self._client.create_multipart_upload(**self._name)["UploadId"]
            number = {"PartNumber": len(self._sent) + 1}
            answer = self._client.upload_part(**self._name, **number, Body=self._held.getvalue())
        self._sent.append(number | {"ETag": answer["ETag"]})
        self._held = io.BytesIO()

    def close(self) -> None:
        if self.closed:
            return
        try:
            with asking():
                if not self._sent:
                    self._client.put_object(**self._name, Body=self._held.getvalue())
                else:
                    if self._held.tell():
                        self._send()
                    self._client.complete_multipart_upload(**self._name, MultipartUpload={"Parts": self._sent})
        except BaseException:
            self._abandon()
            raise
        super().close()

    def _abandon(self) -> None:
        # Left open, an upload is in no listing, but is paid for.
        if not self.closed and "UploadId" in self._name:
            with suppress(Exception):
                self._client.abort_multipart_upload(**self._name)
        super().close()

    def __exit__(self, kind: Any, *_: Any) -> None:
        self.close() if kind is None else self._abandon()

    def __del__(self) -> None:
        self._abandon()

"""Receives the bodies of requests within limits of size, memory and time."""

import asyncio
import zlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from http import HTTPStatus

from starlette.requests import ClientDisconnect, Request

from eegtorch._errors import InputError
from eegtorch.workflows._serving.protocol import Refusal

_WINDOW_BITS = {"gzip": 16 + zlib.MAX_WBITS, "deflate": zlib.MAX_WBITS}
_LARGEST_BODIES_AT_ONCE = 8


class Bodies:
    """``max_bytes`` holds for a body both as it is sent and decompressed."""

    def __init__(self, max_bytes: int, timeout: float) -> None:
        self._max_bytes, self._timeout, self._held_bytes = max_bytes, timeout, 0

    @asynccontextmanager
    async def received(self, request: Request) -> AsyncIterator[bytes]:
        """The body counts towards the memory of all until the block ends."""
        self._check_size(int(request.headers.get("content-length", 0)))
        chunks, size = [], 0
        try:
            try:
                async with asyncio.timeout(self._timeout):
                    async for chunk in self._chunks(request):
                        size += len(chunk)
                        self._held_bytes += len(chunk)
                        self._check_size(size)
                        chunks.append(chunk)
                        self._check_memory()
            except (TimeoutError, ClientDisconnect):
                raise Refusal(
                    HTTPStatus.REQUEST_TIMEOUT,
                    f"The body did not arrive within timeout={self._timeout:g} s.",
                ) from None
            body = b"".join(chunks)
            chunks.clear()
            yield body
        finally:
            self._held_bytes -= size

    def _check_size(self, size: int) -> None:
        if size > self._max_bytes:
            raise Refusal(
                HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
                f"The request is larger than max_request_mb={self._max_bytes / 2**20:g}; send the "
                "signal as a binary tensor, or in parts.",
            )

    def _check_memory(self) -> None:
        if self._held_bytes > _LARGEST_BODIES_AT_ONCE * self._max_bytes:
            raise Refusal(
                HTTPStatus.SERVICE_UNAVAILABLE,
                f"The open requests take {_LARGEST_BODIES_AT_ONCE} times max_request_mb together; "
                "try again shortly.",
            )

    async def _chunks(self, request: Request) -> AsyncIterator[bytes]:
        encoding = request.headers.get("content-encoding", "identity").lower()
        if encoding == "identity":
            async for chunk in request.stream():
                yield chunk
            return
        if encoding not in _WINDOW_BITS:
            raise Refusal(
                HTTPStatus.UNSUPPORTED_MEDIA_TYPE,
                f"Unknown Content-Encoding {encoding!r}. Choose from: gzip, deflate.",
            )
        inflater, n_sent = zlib.decompressobj(_WINDOW_BITS[encoding]), 0
        async for chunk in request.stream():
            self._check_size(n_sent := n_sent + len(chunk))
            try:
                # A byte beyond the limit is enough to be refused for.
                yield inflater.decompress(chunk, self._max_bytes + 1)
            except zlib.error as error:
                raise InputError(f"The body is not valid {encoding} ({error}).") from None
            if inflater.unused_data:
                break
        if inflater.unused_data or not inflater.eof:
            raise InputError(f"The body is not one whole {encoding} stream.")

"""Runs uvicorn in a thread of its own, which leaves the signals to the caller."""

import asyncio
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

_MOST_HEADER_BYTES = 2**16
_IDLE_SECONDS = 75  # longer than the 60 of most proxies, so that they close first
_SECONDS_FOR_A_REFUSAL = 1.0


def _limited_protocol(timeout: float) -> type[HttpToolsProtocol]:
    class Limited(HttpToolsProtocol):
        """uvicorn would take headers of any size, and wait for any client without end."""

        _cut_off: asyncio.TimerHandle | None = None
        _header_bytes = 0

        def _set_clock(self, running: bool) -> None:
            if self._cut_off is not None:
                self._cut_off.cancel()
            self._cut_off = None
            if running:
                seconds = timeout + _SECONDS_FOR_A_REFUSAL
                self._cut_off = self.loop.call_later(seconds, self.transport.abort)

        def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
            super().connection_made(transport)
            self._set_clock(running=True)

        def connection_lost(self, exc: Exception | None) -> None:
            self._set_clock(running=False)
            super().connection_lost(exc)

        def data_received(self, data: bytes) -> None:
            if self._header_bytes > _MOST_HEADER_BYTES:
                self.send_400_response("The headers are too large.")
                return
            self._header_bytes += len(data)  # unless the parser finds a body in it
            super().data_received(data)

        def on_message_begin(self) -> None:
            self._set_clock(running=True)
            super().on_message_begin()

        def on_body(self, body: bytes) -> None:
            self._header_bytes = 0
            super().on_body(body)

        def on_message_complete(self) -> None:
            self._header_bytes = 0
            # After an early refusal, uvicorn's own clock for idle connections is off.
            self._set_clock(running=self.cycle.response_complete)
            super().on_message_complete()

        def on_response_complete(self) -> None:
            super().on_response_complete()
            if self.transport.get_write_buffer_size():  # A client that never reads would stay.
                self._set_clock(running=True)

    return Limited


@contextmanager
def listening(app: ASGIApp, listener: socket.socket, timeout: float) -> Iterator[threading.Thread]:
    """At the end of the block it takes no more connections, and answers the requests it has."""
    config = uvicorn.Config(
        app,
        http=_limited_protocol(timeout),
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_IDLE_SECONDS,
    )
    config.load()
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=[[listener]], name="http", daemon=True)
    thread.start()
    try:
        yield thread
    finally:
        server.should_exit = True
        thread.join()

"""The HTTP connection that uvicorn is made to use."""

import asyncio

from uvicorn.config import HTTP_PROTOCOLS
from uvicorn.protocols.http.h11_impl import H11Protocol

HEAD_SECONDS = 5  # beyond uvicorn's time for an idle connection, which is 5 by default
LAST_REQUEST_SECONDS = 1
CLOSE = (b"connection", b"close")


def use_our_connections() -> None:
    """BentoML lets uvicorn choose, and with httptools a request that offers HTTP/2 would lose its body."""
    HTTP_PROTOCOLS["auto"] = f"{__name__}:{Connection.__name__}"


class Connection(H11Protocol):
    """Closes when no request comes. uvicorn's own timer waits for a first answer, and any byte stops it."""

    _timer: asyncio.TimerHandle
    _server_is_ending = False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._expect_request()

    def on_response_complete(self) -> None:
        self._timer.cancel()
        self._expect_request()
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def shutdown(self) -> None:
        """uvicorn would close an idle connection at once, and so reset a request that is on its way."""
        Connection._server_is_ending = True
        self._timer.cancel()
        self._expect_request()
        self._announce_the_end()

    def handle_events(self) -> None:
        super().handle_events()
        self._announce_the_end()

    def _announce_the_end(self) -> None:
        if self._server_is_ending and self.cycle and CLOSE not in self.cycle.default_headers:
            self.cycle.default_headers = [*self.cycle.default_headers, CLOSE]

    def _expect_request(self) -> None:
        seconds = LAST_REQUEST_SECONDS if self._server_is_ending else self.timeout_keep_alive + HEAD_SECONDS
        self._timer = self.loop.call_later(seconds, self._close_if_idle)

    def _close_if_idle(self) -> None:
        if self.cycle is None or self.cycle.response_complete:
            self.transport.close()

"""Who may ask: anyone with the token or, if there is none, programs on this machine."""

import hmac
import ipaddress
import os
import re
import socket
from collections.abc import Mapping
from http import HTTPStatus

from eegtorch._checks import check_count, check_number
from eegtorch._errors import InputError
from eegtorch.workflows._serving.protocol import Refusal

_TOKEN_VARIABLE = "EEGTORCH_TOKEN"


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Access:
    """No message names the token."""

    def __init__(self, host: str, port: int, token: str | None) -> None:
        if not isinstance(host, str) or not host:
            raise InputError(f"host must be an address, such as 127.0.0.1, not {host!r}.")
        check_count("port", port, 0)
        check_number("port", port, 0, 65535)
        if token is None:
            token = os.environ.get(_TOKEN_VARIABLE) or None
        if token is None and not _is_loopback(host):
            raise InputError(
                f"host={host} can be reached from other machines, so it needs a token; set the "
                f"environment variable {_TOKEN_VARIABLE}, or token=."
            )
        if token is not None and not (isinstance(token, str) and re.fullmatch(r"[!-~]+", token)):
            raise InputError("token must be a text of ASCII without spaces; quote a number.")
        self._host, self._port, self._token = host, port, token

    def listen(self) -> socket.socket:
        # A name is not looked up for loopback, as the answer could be any address.
        host = "127.0.0.1" if self._host.lower() == "localhost" else self._host
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            listener = socket.create_server((host, self._port), family=family)
        except OSError as error:
            raise InputError(
                f"Cannot listen on host={self._host} port={self._port} ({error.strerror}); "
                "port=0 picks a free port."
            ) from None
        # Its connections inherit this. Without it, each answer waits 40 ms for an acknowledgement.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener

    def check(self, headers: Mapping[str, str]) -> None:
        if self._token is not None:
            scheme, _, offered = headers.get("authorization", "").partition(" ")
            is_right = hmac.compare_digest(offered.strip().encode(), self._token.encode())
            if scheme.lower() != "bearer" or not is_right:
                raise Refusal(
                    HTTPStatus.UNAUTHORIZED,
                    "The token is missing or wrong; send the header 'Authorization: Bearer TOKEN'.",
                )
            return
        # Any web page can make a browser post to loopback, or point its own name there.
        host = re.sub(r":\d*$", "", headers.get("host", "localhost")).strip("[]")
        if "origin" in headers or not _is_loopback(host):
            raise Refusal(
                HTTPStatus.FORBIDDEN,
                "Without a token, requests from web pages and for other hosts than loopback are "
                "refused; start the server with one.",
            )

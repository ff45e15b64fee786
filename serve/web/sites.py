"""A server on loopback is for its own machine, but any web page in that machine's browser can reach it.

Such a page gives itself away by its Origin, or by the Host if it has pointed its own name at 127.0.0.1.
"""

import ipaddress
import os
import re

from starlette.datastructures import Headers

from serve.answers import Reason, Refusal
from serve.settings import Settings, variable

ADDRESS, NAME = "_DWT_MEC_ADDRESS", "_DWT_MEC_NAME"  # how the supervisor tells its workers; not settings


def announce(address: str, name: str) -> None:
    """Where the server listens, and what the user called that. Call it before any worker starts."""
    os.environ.update({ADDRESS: address, NAME: name.lower()})


def is_loopback(host: str) -> bool:
    return ipaddress.ip_address(host).is_loopback if _is_address(host) else host == "localhost"


class Sites:
    def __init__(self, settings: Settings) -> None:
        self._origins = settings.cors_origins
        self._names = {"", "localhost", os.environ.get(NAME), *map(_name_in, self._origins)}
        # A token keeps a foreign page out already, so a proxy in front of such a server needs no setting.
        local = is_loopback(os.environ.get(ADDRESS, "localhost"))
        self._guarded = local and settings.token is None and "*" not in self._origins
        self._has_token, self._is_private = settings.token is not None, local and not self._origins

    def check_private(self, headers: Headers) -> None:
        """For what shows one client the pictures of another."""
        is_forwarded = "forwarded" in headers or "x-forwarded-for" in headers
        if not self._has_token and (is_forwarded or not self._is_private):
            remedy = f"To review them, start it with {variable('token')}"
            raise Refusal(
                Reason.FOREIGN_SITE, f"a server that others reach hides its kept pictures. {remedy}"
            )

    def check(self, headers: Headers) -> None:
        if not self._guarded:
            return
        host, origin = headers.get("host", "").lower(), headers.get("origin")
        name = _name_in(host)
        if not (name in self._names or name.endswith(".localhost") or _is_address(name)):
            raise _refusal(f"the name {name} is not this server's", f"https://{host}")
        # Behind a proxy that rewrites the Host, only the browser knows that the page is our own.
        if origin is None or origin in self._origins or headers.get("sec-fetch-site") == "same-origin":
            return
        if origin.partition("://")[2] != host:
            raise _refusal("pages of other sites may not use this server", origin)


def _refusal(problem: str, origin: str) -> Refusal:
    remedy = f"If that is your own site or proxy, start the server with {variable('cors_origins')}={origin}"
    return Refusal(Reason.FOREIGN_SITE, f"{problem}. {remedy}")


def _name_in(host_or_origin: str) -> str:
    return re.sub(r"^[a-z0-9+.-]+://|:\d*$", "", host_or_origin).strip("[]")


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True

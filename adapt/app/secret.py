"""The secret in the app's address, which keeps the machine's other accounts from the images.

It is a part of the path, since a browser would send a cookie to every port of the machine.
"""

import os
import re
import secrets
import webbrowser
from contextlib import suppress
from pathlib import Path

from adapt.app.sheet import write_private

WITHOUT_IT = "open the whole address that dwt-mec label printed in its terminal, after the word Open"
LOCKED_PAGE = f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark"><link rel="icon" href="data:,">
<title>This page is private</title>
<body style="max-width: 36rem; margin: 3rem auto; padding: 0 1rem; font: 16px/1.5 system-ui, sans-serif">
<h1>This page is private</h1>
<p>To label, {WITHOUT_IT}. It ends in a secret, which keeps other accounts from your images.</p>
<p>If you forward it to another port with ssh, change only the port's number in that address.</p>
"""


def secret_of(run: Path) -> str:
    """It outlasts a restart, so that an open tab goes on working, unless another account could know it."""
    path = run / ".labelling-secret"
    with suppress(OSError, ValueError):
        status, secret = path.stat(), path.read_text()
        is_private = status.st_uid == os.getuid() and not status.st_mode & 0o077
        if is_private and re.fullmatch("[0-9a-f]{32}", secret):
            return secret
    write_private(path, (secret := secrets.token_hex(16)).encode())
    return secret


def open_in_browser(address: str, run: Path) -> None:
    """By way of a private file, since every account can read a browser's command line."""
    forwarding = f'<!doctype html><meta http-equiv="refresh" content="0; url={address}">'
    write_private(path := run / ".labelling.html", forwarding.encode())
    webbrowser.open(path.as_uri())

"""Asks a feed, within a limit of time and of size. A fault gives the feed's reason, and no secret."""

import html
import re
import time
from collections.abc import Callable
from http.client import HTTPException, HTTPResponse
from typing import TypeVar
from urllib import request
from urllib.parse import unquote, urljoin

from wattmesh_protocol.errors import InputError, hosts_only

TIMEOUT_S = 30.0
MAX_BYTES = 16 * 2**20

_REDIRECTS = 4
_REASON_BYTES = 2**14
_STATED_REASON = re.compile(r'(?:"(?:reason|message|detail|error)"\s*:\s*"|<text>)((?:[^"<\\]|\\.)+)')
_MARKUP = re.compile(r"<(style|script)\b.*?</\1>|<[^<>]*>", re.DOTALL)
# Every other part of an address may be a secret.
_PUBLIC = re.compile(
    r"^\w+://(?:[\w.:\[\]-]+(?=[/?]|$))?"
    r"|/(?:api|v\d|price|marketdata|forecast|archive)(?=[/?]|$)"
    r"|[?&](?:bzn|models|hourly|timeformat|timezone|(?:start|end)(?:_date)?)=[^&]*"
    r"|[?&][\w.-]+=(?=[^=&])"
)
_HIDDEN = "***"

_Answer = TypeVar("_Answer")


class DownloadError(InputError):
    def __init__(self, message: str, retry_after_s: int = 0) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


def download(url: str, read: Callable[[str, bytes], _Answer]) -> _Answer:
    """`read` gets the feed's name and its answer, and begins any complaint with that name."""
    name, visited, said, pause_s = hosts_only(url), [url], "", 0
    try:
        answer, content = _get(visited)
        if answer.status == 200:
            try:
                return read(name, content)
            except InputError as error:
                fault = str(error).removeprefix(name)
        else:
            fault = f": answers {answer.status} {answer.reason}."
            pause = answer.headers.get("Retry-After", "")
            pause_s = int(pause) if pause.isdecimal() else 0
        said = _reason(content[:_REASON_BYTES].decode(errors="replace"), answer.status)
    except (OSError, HTTPException, ValueError) as error:
        fault = f": cannot be fetched ({getattr(error, 'reason', error)})."
    fault, said = (_redacted(text, visited)[:300] for text in (fault, said))
    raise DownloadError(f"{name}{fault} It says: {said}" if said else f"{name}{fault}", pause_s)


def _get(visited: list[str]) -> tuple[HTTPResponse, bytes]:
    """Asks the last address, and adds each one that it is sent on to."""
    # The usual opener would follow a redirect to FTP, and read a redirect's body however long it is.
    opener, until = request.OpenerDirector(), time.monotonic() + TIMEOUT_S
    for handler in (request.ProxyHandler, request.HTTPHandler, request.HTTPSHandler, request.UnknownHandler):
        opener.add_handler(handler())
    opener.addheaders = [("User-Agent", "wattmesh")]
    while True:
        with opener.open(visited[-1], timeout=TIMEOUT_S) as answer:
            if answer.status // 100 != 3 or "Location" not in answer.headers or len(visited) == _REDIRECTS:
                return answer, _body(answer, until)
        visited.append(urljoin(visited[-1], answer.headers["Location"]))


def _body(answer: HTTPResponse, until: float) -> bytes:
    """Of a refusal, only what comes of its beginning."""
    content = bytearray()
    try:
        while part := answer.read1(2**16):
            content += part
            if answer.status != 200 and len(content) > _REASON_BYTES:
                break
            if len(content) > MAX_BYTES:
                raise ValueError(f"it is over the limit of {MAX_BYTES // 2**20} MB")
            if time.monotonic() > until:
                raise TimeoutError("timed out")
    except (OSError, HTTPException):
        if answer.status == 200:
            raise
    return bytes(content)


def _reason(body: str, status: int) -> str:
    if stated := _STATED_REASON.findall(body):
        return " ".join(stated).replace("\\", "")
    # Data is no reason, and tells where the home is.
    return "" if status == 200 and body.lstrip().startswith(("{", "[")) else _MARKUP.sub(" ", body)


def _redacted(text: str, addresses: list[str]) -> str:
    """A server may repeat a secret escaped, cut short, in another case or rounded."""
    proxies = [proxy for proxy in request.getproxies().values() if "@" in proxy]
    secrets = {
        secret.strip(".-")
        for address in (*addresses, *proxies)
        for secret in re.findall(r"[\w.-]*\w", unquote(_PUBLIC.sub(" ", address)))
    }
    text = hosts_only(html.unescape(unquote(unquote(text[:_REASON_BYTES]))))
    for secret in sorted(secrets, key=len, reverse=True):
        start = re.escape(secret[:8])
        pattern = rf"{start}(?:[\w.-]*\w)?" if secret[7:] else rf"(?<![\w.]){start}(?!\.?\w)"
        text = re.sub(pattern, _HIDDEN, text, flags=re.IGNORECASE)
    places = [float(secret) for secret in secrets if re.fullmatch(r"\d+(\.\d+)?", secret)]
    text = re.sub(
        r"\d+\.\d+", lambda n: _HIDDEN if any(abs(float(n[0]) - at) < 0.5 for at in places) else n[0], text
    )
    return "".join(filter(str.isprintable, " ".join(text.split())))

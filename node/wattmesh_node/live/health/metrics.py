"""Prometheus metrics at /metrics, and a health check at /health."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Gauge, ProcessCollector, generate_latest

from wattmesh_protocol.service import Status

_REQUEST_S = 5.0


def exposition(status: Status) -> bytes:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    last_reading = datetime.fromisoformat(status.last_reading).timestamp() if status.last_reading else 0
    for name, meaning, value in (
        ("healthy", "1 if the node has no trouble", not status.troubles),
        ("members", "Members in the roster", status.members),
        ("peers", "Peers that answer", status.peers),
        ("peers_absent", "Peers that missed a deadline", len(status.absent)),
        ("peers_clock_off", "Peers whose clocks are far off", len(status.clocks_off)),
        ("lag_seconds", "For how long its step has been due", status.lag_s),
        ("deals_in_doubt", "Deals whose outcome is unknown", len(status.in_doubt)),
        ("last_reading_timestamp_seconds", "When the meter last reported", last_reading),
        ("sources_silent", "Meter sources with no reading for 3 hours", len(status.silent_sources)),
        ("balance", "The bills of all closed days", float(status.balance)),
        ("unmetered_slots", "Slots with no reading, which the balance leaves out", status.unmetered_slots),
    ):
        Gauge(f"wattmesh_{name}", meaning, ["node"], registry=registry).labels(status.name).set(value)
    return generate_latest(registry)


async def serve_metrics(listener: socket.socket, status: Callable[[], Status]) -> None:
    """Served on the node's own loop, so that an answer shows that the loop is alive."""

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, EOFError, asyncio.LimitOverrunError):
            async with asyncio.timeout(_REQUEST_S):
                writer.write(_response(await reader.readuntil(b"\r\n\r\n"), status()))
                await writer.drain()
        writer.close()

    async with await asyncio.start_server(answer, sock=listener, limit=8192) as server:
        await server.serve_forever()


def _response(request: bytes, status: Status) -> bytes:
    code, kind, body = "404 Not Found", "text/plain", b"Try /metrics or /health.\n"
    if request.startswith(b"GET /metrics "):
        code, kind, body = "200 OK", CONTENT_TYPE_LATEST, exposition(status)
    elif request.startswith(b"GET /health "):
        code = "503 Service Unavailable" if status.troubles else "200 OK"
        lines = status.troubles or ["ok", *(f"{source}: silent" for source in status.silent_sources)]
        body = "".join(f"{line}\n" for line in lines).encode()
    head = (
        f"HTTP/1.1 {code}\r\nContent-Type: {kind}\r\nContent-Length: {len(body)}\r\nConnection: close\r\n\r\n"
    )
    return head.encode() + body

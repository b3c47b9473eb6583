"""`explain` and `view`."""

import json
import shutil
import sys
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from typer import Option

from wattmesh._cli.options import Json, Ledgers, instant_of, parse_time
from wattmesh_protocol.errors import InputError

_OTHERS_SHOWN = 12


def explain(
    folder: Ledgers,
    at: Annotated[
        str | None,
        Option(metavar="TIME", help='A time in the slot, such as "2027-01-05 13:00", in local time.'),
    ] = None,
    member: Annotated[str | None, Option(metavar="NAME", help="Only this member's story.")] = None,
    deal: Annotated[str | None, Option(metavar="ID", help="One deal's timeline, in place of a slot.")] = None,
    as_json: Json = False,
) -> None:
    """Tell what happened in one slot and why, or follow one deal across its nodes.

    For each market, a story gives what the member offered or bid, at what limit and why, what it got from
    whom, and why it did not get more. Its energy and money are that slot's rows in flows.csv. One ledger
    alone can give other figures only where an outcome never arrived or the ledger was restored.

    For the pool and a cluster, a story gives only totals. In other deals it shows the others' orders if the
    convener's ledger is at hand. Where the records do not settle why something happened, it lists each
    possible cause. A damaged ledger tells no story, and the exit code is 3. If it is another member's, it is
    left out, and the exit code is 1.

    --deal lists who called, offered, decided and booked, and when. "Waited" runs from a node's own call or
    offer, by its own clock, while "After" compares the clocks of different hosts. The times come from the
    logs, so a deal whose logs are gone is shown without times.

    With --at, --json prints each story under "members". Energy received and amounts paid are positive.

    \b
      title, lead, why_lost, summary, sections  the words
      slot_start, currency, final  the slot in UTC, and whether its day is closed
      meter, forecasts  load_wh and generation_wh, as read and by stage. meter
                        also has import_wh, export_wh and quality
      deals             each with deal, market, state, the member's order and
                        trades, and the orders of the others or null. delivers is
                        false for a contract, which a later deal settles. A deal
                        is listed once for each side that the member is on
      flows, amount     the rows of flows.csv with energy_wh, and their exact sum
    """
    from wattmesh._audit.findings import Verdict
    from wattmesh._cli.terminal import printable
    from wattmesh._results.stories import ledgers_around, stories_at
    from wattmesh._results.timeline import day_of, timeline

    verdict = Verdict()
    if at is not None and deal is None:
        time = parse_time("--at", at)
        with ledgers_around(folder, time.date(), verdict, member) as ledgers:
            instant = instant_of("--at", time, ZoneInfo(ledgers.charter.timezone))
            stories = stories_at(folder, ledgers, instant, member, verdict)
            told: dict[str, Any] = {"members": {name: story.told() for name, story in stories.items()}}
        lines = [line for story in told["members"].values() for line in (*_story_lines(story), "")][:-1]
    elif deal is not None and at is None and member is None:
        with ledgers_around(folder, day_of(deal), verdict) as ledgers:
            told = timeline(folder, ledgers, deal, verdict)
        lines = list(_timeline_lines(told))
    else:
        raise InputError('Give either --at "2027-01-05 13:00", with or without --member, or --deal ID alone.')
    print(json.dumps(told) if as_json else "\n".join(map(printable, lines)))
    for finding in verdict.findings:
        print(printable(f"wattmesh: {finding.message} That ledger is left out."), file=sys.stderr)
    sys.exit(1 if verdict.findings else 0)


def view(
    folder: Ledgers,
    member: Annotated[str | None, Option(metavar="NAME", help="Whose page opens first.")] = None,
    host: Annotated[str, Option(metavar="H", help="Any but loopback needs a password.")] = "127.0.0.1",
    port: Annotated[int, Option(metavar="P", min=0, max=65535, help="0 takes a free one.")] = 7380,
    password_file: Annotated[Path | None, Option(metavar="FILE", help="Holds the password.")] = None,
) -> None:
    """Serve the member's page for any member of a run, until Ctrl-C.

    The page changes nothing, and loads nothing from the internet. Its address holds the member, the day and
    the time, as in &member=home-02&day=2017-04-05&time=16:00, so you can bookmark a view. The token in the
    address is new at each start.

    A node serves its own page if node.toml has a [page] table, and this command then prints that address.
    That page's token lasts until a `rekey`. It opens on today, takes in new figures each minute, and says
    which neighbours answer. The node starts a separate process for it at the first visit, which ends after
    ten minutes with no visit.

    Any host but loopback needs a password in place of the token. The browser asks for it, and any user name
    will do.
    """
    import asyncio
    import secrets
    from dataclasses import replace

    from wattmesh._results.running_member import own_page_of, state_of
    from wattmesh._results.statements import last_billed_day
    from wattmesh._results.stories import ledgers_by_member, told_at
    from wattmesh_node.net.ports import listen
    from wattmesh_node.page.server import Source, serve
    from wattmesh_node.settings.page import page_at

    page, token = page_at(host, port, password_file, "--password-file"), secrets.token_hex(16)
    ledgers = ledgers_by_member(folder, member)
    own_page, own_token = own_page_of(next(iter(ledgers.values())).parent) or (None, "")
    if own_page and own_page.address.endswith(f":{port}"):
        print(f"Open {own_page.url(own_token)} in a browser. The node itself serves it.")
        return
    source = Source(
        ledgers,
        partial(told_at, folder),
        lambda name: state_of(ledgers[name].parent, name),
        last_billed_day(folder),
    )
    with listen(page.address, "Choose another --port.") as listener, suppress(KeyboardInterrupt):
        page = replace(page, address=f"{page.address.rpartition(':')[0]}:{listener.getsockname()[1]}")
        print(f"Open {page.url(token)} in a browser. Ctrl-C stops it.", flush=True)
        if own_page:
            print(f"The node itself serves its page at {own_page.url(own_token)}", flush=True)
        asyncio.run(serve(listener, page.password, token, source))


def _story_lines(story: dict[str, Any]) -> Iterator[str]:
    from wattmesh._cli.terminal import printable

    def wrapped(text: str, indent: int) -> list[str]:
        if not sys.stdout.isatty():
            return [" " * indent + text]
        width, margin = min(shutil.get_terminal_size().columns, 110), " " * indent
        return textwrap.wrap(
            printable(text), width, initial_indent=margin, subsequent_indent=margin, break_on_hyphens=False
        )

    yield story["title"]
    yield from (line for key in ("lead", "why_lost") if story[key] for line in wrapped(story[key], 0))
    yield ""
    yield from wrapped(f"{story['summary']} Prices are in {story['currency']} a kWh.", 0)
    for section in story["sections"]:
        yield from ("", section["heading"])
        for point in section["points"]:
            yield from wrapped(point["text"], 2)
            details, others = [*point["details"], *point["others"][:_OTHERS_SHOWN]], len(point["others"])
            details += [f"--json lists {others - _OTHERS_SHOWN} more."] * (others > _OTHERS_SHOWN)
            details += [f"Deal {point['deal']}"] * bool(point["deal"])
            yield from (line for detail in details for line in wrapped(detail, 6))


def _timeline_lines(told: dict[str, Any]) -> Iterator[str]:
    width = max(
        len(name) for name in ("Node", *told["parties"], *(event["node"] for event in told["events"]))
    )
    yield told["title"]
    if told["events"]:
        yield from ("", f"{'Logged at':<23}  {'After':>10}  {'Waited':>10}  {'Node':<{width}}  What")
    for event in told["events"]:
        after, waited = (
            "" if event[key] is None else f"{event[key]:.3f} s" for key in ("after_s", "waited_s")
        )
        time = event["time"][:23].replace("T", " ")
        yield f"{time}  {after:>10}  {waited:>10}  {event['node']:<{width}}  {event['text']}"
    yield from ("", "By the ledgers")
    yield from (f"  {name:<{width}}  {standing}" for name, standing in told["parties"].items())
    yield from (f"Note: {note}" for note in told["notes"])

"""`invite`, `join` and `revoke`."""

import shlex
from datetime import timedelta
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wattmesh._cli.hints import print_notes
from wattmesh._cli.options import CommunityFolder, parse_date, parse_price, today_in
from wattmesh_node.runtime.optional_files import is_folder
from wattmesh_protocol.errors import InputError

Name = Annotated[str, Argument(metavar="NAME", help="The member's name.")]


def invite(
    folder: CommunityFolder,
    name: Name,
    out: Annotated[Path, Option(metavar="FILE", help="The invitation, to be handed over in private.")],
    start: Annotated[str | None, Option(metavar="DATE", help="Its first day. [default: in two days]")] = None,
    producer: Annotated[bool, Option("--producer", help="It generates.")] = False,
    battery: Annotated[bool, Option("--battery", help="It has a battery.")] = False,
    flexible: Annotated[bool, Option("--flexible", help="It has loads to schedule.")] = False,
    again: Annotated[
        bool, Option("--again", help="For a member that has lost its folder. Its old keys are shut out.")
    ] = False,
) -> None:
    """Sign an invitation with the founding key. For a newcomer, no node needs to be running.

    An invitation admits one set of keys. With --again, another member's node must be running. The member
    keeps its name, its flags, its first day and its address, and a later invitation makes an unused one void.
    """
    from wattmesh_deploy.community import members
    from wattmesh_deploy.community.founder import Founder
    from wattmesh_node.runtime.atomic_files import check_free
    from wattmesh_node.settings.community import load_community, period_of
    from wattmesh_protocol.directory import Invitation

    community = load_community(folder)
    soon = today_in(community) + timedelta(days=2)
    check_free(out)
    if again:
        if start or producer or battery or flexible:
            raise InputError(
                "With --again, a member keeps its first day and its flags. `amend` changes flags."
            )
        members.invite_again(Founder.of(folder), name, out)
        print(f"The old keys of {name} are shut out. Wrote {out}, with which `wattmesh join` brings it back.")
        if is_folder(community.node_folder(name)):
            print(f"{community.node_folder(name)} holds the old keys, so take {name} out of your hosts file.")
        return
    joins = period_of(parse_date("--start", start) if start else soon, 1).first
    members.invite(Founder.of(folder), Invitation(name, producer, battery, flexible, joins, b""), out)
    print(f"Wrote {out}. With it, `wattmesh join` makes {name} a member from {joins}.")


def join(
    invitation: Annotated[Path, Argument(metavar="INVITATION", help="The file that `invite` wrote.")],
    folder: Annotated[Path, Argument(metavar="DIR", help="A new folder.")],
    import_price: Annotated[str, Option(metavar="P", help="What the utility charges for a kWh.")],
    export_price: Annotated[str, Option(metavar="P", help="What the utility pays for a kWh.")],
    address: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Where the others can reach it. [default: it dials out]")
    ] = None,
    meter: Annotated[Path | None, Option(metavar="FILE", help="Its readings so far.")] = None,
    peer: Annotated[str | None, Option(metavar="HOST:PORT", help="Any running member.")] = None,
) -> None:
    """Make this member's keys, hand in the invitation, and learn the roster.

    One other member's node must be running, at --peer or at an address in the invitation. In a community
    without relays, you need an open port and must give it as --address. If it changes later, set `address` in
    node.toml, and the others learn it.
    """
    from wattmesh_deploy.community import members
    from wattmesh_node.settings.community import is_address

    for flag, value in (("--address", address), ("--peer", peer)):
        if value is not None and not is_address(value):
            raise InputError(f'{flag} is "{value}". Write a host and a port, such as 192.0.2.7:7400.')
    prices = parse_price("--import-price", import_price), parse_price("--export-price", export_price)
    home, trades_again = members.join(invitation, folder, address or "", peer, prices, meter, print_notes)
    print(f"Joined again. Its node trades from {trades_again}." if trades_again else "Joined.")
    print(f"Add your meter to {home / 'node.toml'}. `wattmesh meter --mqtt HOST` prints the lines.")
    print(f"Then run: wattmesh service {shlex.quote(str(home))}")


def revoke(
    folder: CommunityFolder,
    name: Name,
    start: Annotated[
        str | None, Option(metavar="DATE", help="Its first day away, for a planned leave. [default: at once]")
    ] = None,
) -> None:
    """Shut a member out, by the founding key. Its old deals stay valid.

    From the day of a planned leave, the member's node stores no readings, and deletes any that it has stored
    for later days. It stays connected for correction_days, so that its days can be settled again. A leave can
    be brought forward, but not put off.

    Without --start, the member is shut out at once, also on links that are open. Its trades then stand, as
    far as its neighbours' corrected meters cover them, and deals that it has left undecided lapse.
    Tell the member yourself, as its node only finds that peers refuse it.

    simulate and emulate follow leaves, but leave out members who joined by invitation.
    """
    from wattmesh_deploy.community import members
    from wattmesh_node.settings.community import load_community, name_fault, period_of
    from wattmesh_protocol.directory import Revocation

    if fault := name_fault(name):
        raise InputError(f'There is no member "{name}". {fault}')
    community = load_community(folder)
    revocation = Revocation(name, today_in(community), 0)
    if start:
        # It keeps its links for as long as its days may be settled again.
        leaves = period_of(parse_date("--start", start), 1).first
        if community.live and leaves < revocation.leaves:
            raise InputError(f"--start is {leaves}, which is past. Leave it out, to revoke at once.")
        last = leaves + timedelta(community.directory().charter.on(leaves).correction_days)
        revocation = Revocation(name, leaves, community.charter.day(last).end)
    told = members.revoke(community, revocation)
    print(f"{name} is revoked from {revocation.leaves}.")
    for plant in community.directory().charter.on(revocation.leaves).members:
        if not isinstance(plant.owners, str) and name in dict(plant.owners):
            print(f"Its share of {plant.name} stays with {plant.name}, until `amend` gives that new owners.")
    if told:
        print(f"{len(told)} members have been told, and pass it on.")
    elif not community.live:
        print("It is in certificates.toml, and holds in each new run.")
    else:
        print("No member answered. Run this again, or `wattmesh deploy`, once one is up.")

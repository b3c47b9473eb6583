"""`amend`, `limit`, `rekey` and `handover`."""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from wattmesh._cli.options import CommunityFolder, parse_date
from wattmesh_protocol.errors import InputError


def amend(
    folder: CommunityFolder,
    start: Annotated[str, Option(metavar="DATE", help="The first day on which it holds.")],
    settings: Annotated[
        list[str], Option("--set", metavar="KEY=VALUE", help="As in community.toml. Repeat for more.")
    ],
    member: Annotated[
        str | None, Option(metavar="NAME", help="Whose owners, or flags such as battery.")
    ] = None,
    keys: Annotated[
        Path | None, Option(metavar="FILE", help="With --set sharing=fixed-keys: a table of member,key.")
    ] = None,
) -> None:
    """Change shared settings, a member's flags or a plant's owners from a coming day, by the founding key.

    --set takes any setting of community.toml except id, timezone, slot_minutes, keys and members. The lists
    association.regions and cooperative.kinds can only gain names at their end, and the currency can change
    only on the first of a month. To take an amendment back, make another for the same day.

    In a live community, --start must be at least two days ahead, or eight if the community has, had or will
    have week-ahead auctions. In any other community it may be any day, and simulate, emulate and sweep follow
    it.

    The change is signed into certificates.toml and handed to the running nodes. If none answers, `deploy`
    brings them the file. A node that has missed an amendment cannot trade on the days that it has begun under
    the old settings. It learns the new ones from the first peer that it hears.

    With --set sharing=fixed-keys, --keys replaces all fixed keys, and a member that the file does not list
    gets none. A newcomer has no key, and the key of a member that has left is unused, until you give such a
    file.

    With --member, --set also takes that member's flags: producer, battery, flexible and buyer. Or it takes
    the owners of a plant:

    \b
      owners={home-01=0.5,home-02=0.5}  shares that add up to 1 or to 100
      owners=home-01,home-02            equal shares
      owners=all                        each day's members in equal shares,
                                        except plants and the outside buyer
      owners=[]                         no owners any more

    The share of a named owner who has left stays with the plant until you name new owners. A correction to a
    plant's day goes to the owners of that day. If a plant cannot be billed yet, its owners are billed without
    it, and their next invoices make that up.
    """
    from wattmesh_deploy.community import amendments
    from wattmesh_deploy.community.founder import Founder

    founder = Founder.of(folder)
    asked = founder.community, parse_date("--start", start), settings, member
    if amendments.sets_owners(settings) and not keys:
        told = founder.publish(*amendments.draft_owners(*asked))
        print(f"From {asked[1]}, {member} has {settings[0]}.", told, sep="\n")
        return
    drafts = amendments.draft_with_keys(*asked, keys) if keys else [amendments.draft(*asked)]
    told, last = founder.publish(*drafts), drafts[-1]
    flags = [f"{flag} = {str(value).lower()} for {member}" for flag, value in last.flags]
    changes = [*last.wording, *flags, *[f"the fixed keys of {keys}"] * bool(keys)]
    print(f"From {last.start}: {', '.join(changes)}.", told, sep="\n")


def limit(
    folder: CommunityFolder,
    file: Annotated[
        Path, Argument(metavar="FILE", help="Columns: from, to, and import_kw, export_kw or availability.")
    ],
    start: Annotated[
        str | None, Option(metavar="DATE", help="The first day on which it holds. [default: the earliest]")
    ] = None,
) -> None:
    """Give all members the network's limits, by direction and time, under the founding key.

    FILE is a CSV file or a workbook. Headings such as "Import limit (MW)" or "Einspeisung [kW]" are
    understood too.

    \b
      from,to,import_kw,export_kw,availability
      00:00,24:00,210,150,
      17:00,20:00,120,,
      11:00,15:00,,40,0.6

    from and to are local times of every day, or dated times such as 2027-02-01 17:00 that span at most 400
    days. Without a column "to", a row holds until the next one, and a dated last row holds for as long as the
    row before it.

    import_kw and export_kw are the most that all members together may draw and feed in, as a mean over a
    slot. availability, from 0 to 1, is the share of each producer's offer to associations that the network
    can take, and multiplies a route's own. An empty cell is no limit, and 0 allows nothing. Where rows
    overlap or share a slot, and in the hour that repeats in autumn, the tightest limit holds. If
    retail.connection_kw is tighter still, that holds.

    A file of daily times replaces the limits of its columns from --start on, so an empty column lifts a
    limit. A dated file changes only the times of its rows. The limits are signed as amendments, so a live
    community needs them two days ahead. All of a community's signed changes may take 768 kB together, and
    each day of a dated file takes some of that.

    The members' plans meet a limit through a congestion price, which rises in each slot in which they would
    pass it. Appliances and cars may then move past midnight, up to noon, but never past their time window or
    a trip. The next morning is assumed to be as congested as today's. Batteries are not steered for a limit,
    and no generation is curtailed. Given all ledgers, the audit notes in how many slots the meters passed the
    limit.
    """
    from zoneinfo import ZoneInfo

    from wattmesh_deploy.community import limits
    from wattmesh_deploy.community.founder import Founder
    from wattmesh_formats.network.limit_file import read_limits
    from wattmesh_node.settings.community import load_community

    founder = Founder.of(folder)
    read = read_limits(file, ZoneInfo(founder.community.charter.timezone))
    first = limits.first_day(founder.community, read, parse_date("--start", start) if start else None)
    told = founder.publish(*limits.draft_limits(founder.community, read, first))
    charter = load_community(folder).directory().charter.on(first)
    if read.period and read.period.first < first:
        print(f"The file's days before {first} are left out.")
    print(
        f"From {first} to {read.period.last}. On the first day:" if read.period else f"Each day from {first}:"
    )
    print(*(f"  {limits.described(charter.limits, field)}" for field in read.values), sep="\n")
    print(*limits.lifted_limits(read), *limits.why_no_effect(charter), told, sep="\n")


def rekey(
    folder: Annotated[
        Path, Argument(metavar="DIR|DIR/nodes/NAME", help="The founder's, or the member's own.")
    ],
    name: Annotated[str | None, Argument(metavar="NAME", help="With DIR: the member.")] = None,
    public: Annotated[
        str | None, Option(metavar="KEYS", help="As the member's own `rekey` printed them.")
    ] = None,
) -> None:
    """Replace a member's lost or stolen key. Its history stays valid.

    The founder runs `rekey DIR NAME` for a member whose folder it has, and then `deploy`. A member with its
    own host runs `rekey DIR/nodes/NAME`, which prints the command for the founder. The old key is shut out at
    once. The member keeps its ledger, and needs the founder's new certificates.toml beside its
    community.toml.

    The ledger must be sealed with the new key, and the audit has a finding for it until then. This command
    does that if the ledger is in the founder's folder and not in use. Otherwise the node does it when it
    starts, and so does `restore`. The new seal vouches for all that the ledger holds, so restore only a
    backup that a thief cannot have changed.

    If this command is interrupted, run it again. Until then the new key may wait in a file that ends in
    .pending, which you must not remove. On a full disk nothing changes.
    """
    from wattmesh_deploy.community import new_keys
    from wattmesh_deploy.community.founder import Founder

    if name is not None:
        print(new_keys.replace_keys(Founder.of(folder), name, public))
    elif public:
        raise InputError("--public is for the founder. Name the community's folder, and then the member.")
    else:
        name, public = new_keys.make_own_keys(folder)
        command = shlex.join(["wattmesh", "rekey", "DIR", name, "--public", public])
        print(f"Wrote a new secret.key. Ask the founder to run:\n{command}")
        print(f"Then put the founder's certificates.toml into {folder.resolve().parent.parent},")
        print("and start the node again. It then seals its ledger with the new key.")


def handover(
    folder: CommunityFolder,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="The new key, for a successor. [default: DIR/founding.key]")
    ] = None,
    cancel_invitations: Annotated[
        bool, Option("--cancel-invitations", help="Make open invitations void, as after a theft.")
    ] = False,
) -> None:
    """Replace the founding key. The old one can sign nothing more, and what it signed stays valid.

    The successor saves the new key as founding.key, beside community.toml, certificates.toml and
    operator.key. If it then runs this command without --out, it gets a key that nobody else has seen. A key
    that is replaced in its folder is kept with the ending .old1.

    The new key renews the invitations that were made in this folder, so a newcomer can join meanwhile. If one
    is being used just as you cancel it, only some members may admit its holder.

    If this command is interrupted, run it again. Until then the new key may wait in a file that ends in
    .pending, which you must not remove. On a full disk nothing changes.
    """
    from wattmesh_deploy.community import new_keys

    print(new_keys.hand_over(folder, out, keeps_invitations=not cancel_invitations))

"""Makes a node from its parts. Each is handed those before it that it needs, and keeps its own state.

Only this module knows all the parts. Each is handed what it needs, and owns its state.
"""

from contextlib import ExitStack

from wattmesh_node.books.bookkeeper import Bookkeeper
from wattmesh_node.books.closer import Closer
from wattmesh_node.books.home_model import HomeModel
from wattmesh_node.books.recovery import Recovery
from wattmesh_node.books.resettler import Resettler
from wattmesh_node.books.site_meter import SiteMeter
from wattmesh_node.deals.convener import Convener
from wattmesh_node.deals.dealing import Deals
from wattmesh_node.deals.inbox import Inbox
from wattmesh_node.deals.party import Party
from wattmesh_node.deals.ring_sum import RingSum
from wattmesh_node.deals.sealing import Sealing
from wattmesh_node.deals.summing import Summing
from wattmesh_node.deals.witness import Witnessing
from wattmesh_node.home.control import Control, refuse_power
from wattmesh_node.home.planner import Planner
from wattmesh_node.home.power_sum import PowerSum
from wattmesh_node.kernels.boards import open_kernel
from wattmesh_node.kernels.precompile import precompile
from wattmesh_node.ledger.history import rulebook
from wattmesh_node.ledger.journal import Journal
from wattmesh_node.ledger.store import Ledger
from wattmesh_node.live.gateway import Gateway
from wattmesh_node.live.health.client_service import ClientService
from wattmesh_node.live.health.clock_check import ClockCheck
from wattmesh_node.live.health.watchdog import Watchdog
from wattmesh_node.markets.partners import Partners
from wattmesh_node.markets.roles import Roles
from wattmesh_node.net.dispatcher import Dispatcher, Routes
from wattmesh_node.net.peers import Peers
from wattmesh_node.net.rate_limit import RateLimit
from wattmesh_node.net.transport import Transport
from wattmesh_node.node import Node
from wattmesh_node.roster.greetings import Greetings
from wattmesh_node.roster.heartbeats import Heartbeats
from wattmesh_node.roster.membership import Membership
from wattmesh_node.roster.parcels import Parcels
from wattmesh_node.runtime.calendar import Calendar
from wattmesh_node.runtime.clock import Clock
from wattmesh_node.runtime.logs import Log, ThrottledLog
from wattmesh_node.settings.assignment import Assignment
from wattmesh_protocol.directory import Directory
from wattmesh_protocol.messages import (
    Addend,
    Ask,
    AskHello,
    AskRecords,
    AskSums,
    Certificates,
    Hello,
    Here,
    Parcel,
    ParcelNote,
    Pass,
    Ping,
    Power,
    Records,
    Roll,
    Signed,
    Sums,
    Unlock,
)


def build_node(
    assignment: Assignment,
    transport: Transport,
    clock: Clock,
    ledger: Ledger,
    log: Log,
    gateway: Gateway | None = None,
) -> Node:
    settings, signer, resources = assignment.settings, assignment.signer(), ExitStack()
    rules = rulebook(resources.enter_context(open_kernel(settings, log)))
    journal = Journal(ledger, Directory(assignment.charter, assignment.certificates), settings.name, rules)
    charter, progress = journal.directory.charter, journal.progress
    calendar = Calendar(settings.name, charter, assignment.period.since(journal.void_before), progress)
    calendar.adopt(charter, journal.resettlements)
    precompile(charter, settings)

    meter = SiteMeter(settings.site, gateway.meter, gateway.devices) if gateway else SiteMeter(settings.site)
    home = HomeModel(journal, calendar, meter, log)
    books = Bookkeeper(journal, calendar, meter, home, log)
    roles = Roles(settings, journal, calendar, home, clock, lambda peer: peers.is_away(peer))
    partners = Partners(roles, journal, calendar)

    # Only in a replay would one member's wait for a silent peer add to the next one's.
    watched = partners.in_this_step if clock.is_replay else list
    peers = Peers(transport, signer.context, settings.deadline_s, clock, log, progress, watched)
    inbox, throttled = Inbox(), ThrottledLog(log, clock.wall)
    side = journal, calendar, inbox, signer, peers, log, throttled
    convener, party = Convener(*side), Party(*side)
    summing = Summing(*side, convener, party, Sealing(calendar, signer.context, settings.keys.link_secret))
    deals = Deals(convener, party, summing, journal, calendar, inbox, signer, peers)
    sums = RingSum(calendar, progress, inbox, peers, throttled, settings.keys.link_secret)
    planner = Planner(journal, calendar, home, log)

    heartbeats = Heartbeats(journal, calendar, peers, clock, log)
    on_leaving = gateway.meter.end_at if gateway else lambda end: None
    roster = Membership(
        journal, calendar, signer, peers, clock, log, assignment.addresses, partners.on, on_leaving
    )
    roster.refresh()
    resettler = Resettler(journal, calendar, books, peers, clock, log)
    witnessing = Witnessing(journal, calendar, signer, party, summing)
    recovery = Recovery(journal, calendar, books, witnessing, summing.sealing, peers, log, partners.on, clock)
    recovery.begin()
    closer = Closer(journal, calendar, recovery, witnessing, peers, log, partners.on)
    greetings = Greetings(journal, calendar, signer, peers, resettler.hear, recovery.on_lost_ledger)
    limit = RateLimit(progress)
    watchdog = Watchdog(progress, peers, clock, log, limit.lift)
    check = (
        ClockCheck(journal, peers, gateway.clock, gateway.meter, log, roster.contacts) if gateway else None
    )
    parcels = Parcels(journal, calendar, peers, log, settings.site.corrections, settings.keys.link_secret)
    asked = roster.acknowledge, parcels.acknowledge, roster.gone
    service = ClientService(journal, peers, greetings.known, watchdog, gateway, *asked, check)
    power = PowerSum(settings.name, settings.keys.link_secret)
    control = Control(journal, calendar, home, peers, gateway, throttled, power) if gateway else None
    for_one_roster: Routes = {
        Power: [control.on_power if control else refuse_power],
        Signed: [deals.on_signed],
        Pass: [deals.on_pass],
        Ask: [deals.on_ask, heartbeats.answer],
        Roll: [summing.on_roll],
        Addend: [summing.on_addend],
        Unlock: [summing.on_unlock],
        Sums: [sums.on_sums],
        AskSums: [sums.on_ask, heartbeats.answer],
        Ping: [heartbeats.answer],
        Here: [peers.on_here, roster.on_here],
        AskRecords: [closer.on_ask],
        Records: [recovery.on_records],
    }
    routes: Routes = {
        Certificates: [roster.on_certificates],
        Parcel: [parcels.on_parcel],
        ParcelNote: [parcels.on_note],
        AskHello: [greetings.on_ask],
        Hello: [greetings.on_hello, closer.on_hello],
        **{kind: [greetings.check_roster, *handlers] for kind, handlers in for_one_roster.items()},
    }
    dispatcher = Dispatcher(transport, routes, roster.check_sender, service.answer, peers, limit, throttled)
    trading = journal, calendar, books, roles, partners, planner, sums, deals, resettler, recovery, closer
    return Node(
        assignment,
        clock,
        log,
        *trading,
        greetings,
        heartbeats,
        roster,
        parcels,
        service,
        dispatcher,
        resources,
        control,
        check,
    )

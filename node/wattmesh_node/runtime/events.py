"""Every event that a node logs. Tests hold the source to this table, and the manual's site lists it."""

from typing import NamedTuple


class Event(NamedTuple):
    meaning: str
    advice: str = ""
    """What to do. Every warning and error has some."""


_CHECK_PEER = "If it recurs, check that peer's community.toml and membership."
_SOURCE = "Check that file or address."
_DISK = "Make room on the disk, or allow writing there."

EVENTS = {
    # A node's life
    "started": Event("The node started with a new ledger"),
    "resumed": Event("The node started, and went on from its ledger"),
    "stopped": Event("The node was told to stop"),
    "finished": Event("The node has traded its last day"),
    "failed": Event("The node cannot go on", "Fix what the reason names, and start the node again."),
    "restarted": Event(
        "The node's previous process died", "If this recurs, check the host's memory and system log."
    ),
    "crashed": Event(
        "The simulation injected a crash, because of --faults", "Nothing: the simulation starts it again."
    ),
    "held_up": Event(
        "The node was paused for longer than `deadline_s`", "Check whether the host slept, or is overloaded."
    ),
    "clock_wrong": Event(
        "The node is waiting, because its clock cannot be right",
        "Set the clock by NTP. The node then goes on by itself.",
    ),
    "clock_accepted": Event("The clock now looks right, so the node goes on"),
    "clock_set": Event(
        "The host's clock jumped, so the node checks it again", "Nothing, if the clock is now right."
    ),
    "days_reopened": Event(
        "The node took back what it did while its clock was ahead",
        "Have NTP set the clock before the node starts.",
    ),
    "steps_missed": Event(
        "The node missed markets while it was down",
        "Keep the node running. The utility supplies what was not traded.",
    ),
    "stalled": Event(
        "The node has made no progress for twice `deadline_s`",
        "Run `wattmesh status`, and check the peers that it waits for.",
    ),
    "page_failed": Event("The member's page is down", "Fix what the reason names. Trading goes on."),
    "settings_taken_up": Event(
        "The node read its settings again, after an edit or a new highest or lowest price"
    ),
    "settings_refused": Event(
        "The edited node.toml has a mistake", "Correct node.toml. The old settings apply until then."
    ),
    "settings_need_restart": Event("Some edits to node.toml do not apply yet", "Restart the node."),
    "backed_up": Event("The node wrote the daily backup of its folder"),
    "backup_failed": Event(
        "The day's backup failed", "Check that disk. If the folder is new, run `wattmesh service` again."
    ),
    # Deals
    "called": Event("The node opened a deal, and invited offers"),
    "offered": Event("The node answered another member's call with an offer"),
    "decided": Event("The node worked out the trades of a deal that it had opened"),
    "booked": Event("The node checked a deal's outcome, and booked its own trades"),
    "trade": Event("The node traded in one slot (logged at the level debug)"),
    "sat_out": Event("The node skipped a step, because it had no prices or no plan"),
    "deal_missed": Event(
        "A deal was decided without this node's offer",
        "Look for held_up in this log, or for offer_refused in the convener's.",
    ),
    "in_doubt": Event("The outcome of a deal has not arrived", "Check that peer. This node keeps asking it."),
    "deal_lapsed": Event(
        "A day was closed although a deal's outcome never arrived",
        "Bring that peer back, and the day will be settled again.",
    ),
    "call_refused": Event("A peer's call broke the rules", _CHECK_PEER),
    "offer_refused": Event("A peer's offer broke the rules", _CHECK_PEER),
    "outcome_refused": Event(
        "A deal's outcome broke the limits of this node's offer",
        "Run `wattmesh audit`, and show the result to the operator.",
    ),
    # Days
    "planned": Event("The node planned a day for its appliances and stores"),
    "replanned": Event("The node moved load to slots in which it had won contracts"),
    "plan_falls_short": Event(
        "A task, a trip or the heating cannot get all the energy that it needs",
        "Give it more time or power in node.toml.",
    ),
    "sums_withheld": Event(
        "The node plans alone, because a member dropped out of planning together",
        "Bring the missing members back.",
    ),
    "sums_ignored": Event("A peer's sums were ignored, because they include a member that is left out"),
    "day_closed": Event("The node stored a day's bill"),
    "day_closed_anew": Event("The node settled a day again"),
    "day_recovered": Event("The node got a lost day's deals back from its neighbours"),
    "day_awaits_prices": Event(
        "A day has its readings, but cannot be billed without its prices", "Supply that day's prices."
    ),
    "correction_received": Event("The node got its readings from the network operator's file"),
    "correction_kept": Event("The node holds encrypted readings for a member that is away"),
    "correction_unreadable": Event(
        "The folder `corrections` cannot be read",
        "Remove the damaged file, and run `wattmesh correct` again. Some days may stay unbilled until then.",
    ),
    "ledger_behind": Event(
        "The ledger lacks deals that this node has signed",
        "Let the node recover them. Next time, use `wattmesh restore`.",
    ),
    # Members and links
    "roster_changed": Event("The members, their addresses or keys, or the community's settings changed"),
    "amendment_missed": Event(
        "An amendment arrived after the node had begun days that it applies to",
        "Nothing: the node trades again after those days.",
    ),
    "revoked": Event(
        "This membership has been ended", "Ask the founder why. Keep the ledger for its statements."
    ),
    "key_refused": Event(
        "A peer refuses this node's key", "Ask the founder whether this member was revoked or given new keys."
    ),
    "waiting_for_peers": Event("The node is waiting for its neighbours to start"),
    "starting_without": Event(
        "The node began without some of its neighbours", "Start them. They join in when they come."
    ),
    "waited": Event("The node waited for over 50 ms, and this peer answered last"),
    "peer_absent": Event("A peer did not answer in time", "Check that peer's daemon and network."),
    "peer_back": Event("An absent peer answers again"),
    "peer_clock_off": Event(
        "A peer's clock differs by more than `deadline_s`", "Set both hosts' clocks by NTP."
    ),
    "peer_version_differs": Event(
        "A peer uses another version of the protocol, so the two cannot trade",
        "Run the same wattmesh on all hosts.",
    ),
    "message_dropped": Event("A faulty message from a peer was ignored", _CHECK_PEER),
    "stale_dropped": Event("A repeated or late message was ignored"),
    "flood_dropped": Event(
        "A peer sent too many messages, so some were ignored", "If it recurs, read that peer's log."
    ),
    "stranger_refused": Event(
        "A connection was refused, because its key belongs to no member",
        "If it recurs, have that host's daemon stopped.",
    ),
    "address_unusable": Event(
        "The node cannot connect to a peer's address", "Check that address, and this host's DNS."
    ),
    "link_closed": Event("A peer's connection ended"),
    "link_cut": Event(
        "A connection was cut, because there were too many or it held too much memory",
        "If it recurs, block that address or revoke that member.",
    ),
    "queue_full": Event("256 messages are waiting for a peer, so the oldest are dropped"),
    "lines_suppressed": Event(
        "Further lines of one kind within a minute were only counted", "See the lines of that kind above."
    ),
    # Meters and devices
    "reading_late": Event(
        "A reading was ignored, because it is older than `correction_days`", "Check that source's clock."
    ),
    "reading_refused": Event(
        "A reading had no usable value, or came from the future", "Check that source's topic, field and unit."
    ),
    "reading_repeated": Event("A reading came twice, and the first one counts"),
    "readings_missing": Event(
        "Some of a day's slots have no reading, so its bill is incomplete",
        "Check that source. If its readings never come, use `wattmesh correct`.",
    ),
    "readings_revised": Event("Late readings have changed a day, which will be settled again"),
    "readings_implausible": Event(
        "Readings that cannot be true were left out", "If it recurs, check that source and `connection_kw`."
    ),
    "register_reset": Event(
        "A meter's count fell or jumped, and went on from there",
        "Nothing, if the meter was reset or replaced.",
    ),
    "generation_negative": Event(
        "A day's generation was below zero, and was booked as load",
        "That source probably needs `scale = -1`.",
    ),
    "source_clock_off": Event("The clock of a meter's source is wrong", "Set that device's clock by NTP."),
    "broker_connected": Event("The node connected to the MQTT broker"),
    "broker_lost": Event(
        "The MQTT broker cannot be reached, or refuses the node",
        "Check the broker, and its settings in node.toml.",
    ),
    "set_point_refused": Event(
        "A set-point was withheld, because it exceeds the device's power", "Check that power in node.toml."
    ),
    "set_point_missed": Event(
        "The battery does not follow its set-point, and is left alone for an hour",
        "Check the automation that controls it.",
    ),
    "control_paused": Event(
        "The battery is not steered, because a source is silent or too slow",
        "Fix the source that the reason names.",
    ),
    "control_resumed": Event("The battery is steered again"),
    # Prices and weather
    "prices_missing": Event("A day's prices are overdue", "Check the feed, or add them to the price file."),
    "prices_guessed": Event("A day is billed on guessed prices for now", "Check the feed or the price file."),
    "prices_arrived": Event("The missing prices have arrived"),
    "prices_unreadable": Event("A price file or feed failed", _SOURCE),
    "prices_not_cached": Event("Prices cannot be saved for a restart", _DISK),
    "weather_missing": Event(
        "Some of tomorrow's weather is missing, so those slots are forecast without it",
        "Check the weather file or feed.",
    ),
    "weather_unreadable": Event("A weather file or feed failed", _SOURCE),
    "weather_not_cached": Event("The weather cannot be saved for a restart", _DISK),
    # FPGA boards
    "board_played": Event("The FPGA board played auctions, and agreed with the software"),
    "board_resting": Event(
        "The FPGA board is not used for a while after a failure (logged at the level debug)"
    ),
    "board_failed": Event("The FPGA board does not answer, or answers wrongly", "Run `wattmesh fpga check`."),
    "board_out_of_time": Event(
        "The FPGA board took over a second", "Check its link. Software plays the rest."
    ),
    "game_too_large": Event("An auction is too large for the FPGA board", "Nothing: software plays it."),
}

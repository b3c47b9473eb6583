"""The seller's side: one state machine that plays a whole game. docs/markets.md gives the rules."""

from amaranth import Cat, Elaboratable, Module, Mux, Signal

from fpga.core.bidders import Bidders
from fpga.core.parts import AWARD, BID, ENERGY, PRICE, STEP, Table, least
from wattmesh_fpga.agent.registers import ENERGY_BITS, MAX_AWARDS, MAX_BIDDERS, MAX_ROUNDS, MAX_SUB_GAMES


class Game(Elaboratable):
    def __init__(self, lanes: int) -> None:
        self._bidders = Bidders(lanes)
        self._capacity = lanes * self._bidders.rows

        # The terms, which must hold while `busy`.
        self.energy_wh = Signal(ENERGY)
        self.floor = Signal(PRICE)
        self.opening_ask = Signal(PRICE)
        self.concession = Signal(STEP)
        self.sub_games = Signal(range(MAX_SUB_GAMES + 1), init=1)
        self.bidder_count = Signal(range(MAX_BIDDERS + 1))
        self.rounds = Signal(range(MAX_ROUNDS + 1), init=1)
        self.start = Signal()

        # The game asks for the bid of `bidder`, and gets it within the cycle.
        self.bidder = Signal(range(self._capacity))
        self.bid = Signal(BID)

        # While `awarding`, `award` is the one with the number `award_count`.
        self.awarding = Signal()
        self.award = Signal(AWARD)
        self.award_count = Signal(range(MAX_AWARDS + 1))
        self.rounds_played = Signal(range(MAX_SUB_GAMES * MAX_ROUNDS + 1))
        self.cycles = Signal(32)
        self.busy = Signal()

    def elaborate(self, platform: None) -> Module:
        m = Module()
        m.submodules.bidders = bidders = self._bidders
        row, lane = bidders.row, bidders.lane
        last_row, rounds_left = bidders.last_row, bidders.rounds_left

        size_wh, piece_wh, lacking_wh = Signal(ENERGY), Signal(ENERGY), Signal(ENERGY)
        odd_wh, sub_game = Signal.like(self.sub_games, init=0), Signal.like(self.sub_games, init=0)
        bits_left = Signal(range(ENERGY_BITS + 1))
        ask, price = Signal(PRICE), Signal(PRICE)

        lacking = Table(m, "lacking", ENERGY_BITS, self._capacity)
        still_lacking_wh = Signal(ENERGY)
        lacking.write(self.bidder, still_lacking_wh, bidders.enter | bidders.serve)
        was_lacking_wh = lacking.read(self.bidder)

        m.d.comb += [
            bidders.bid.eq(self.bid),
            bidders.lacks.eq(still_lacking_wh.any()),
            self.award.bidder.eq(self.bidder),
            self.award.energy_wh.eq(least(piece_wh, lacking_wh)),
            self.award.price.eq(price),
        ]
        lowered = ask - self.concession
        next_round = [
            ask.eq(Mux((rounds_left == 1) | (lowered < self.floor), self.floor, lowered)),
            rounds_left.eq(rounds_left - 1),
            bidders.bank.eq(bidders.bank + 1),
            bidders.raising.eq(1),
        ]
        with m.If(self.busy):
            m.d.sync += self.cycles.eq(self.cycles + 1)

        with m.FSM() as machine:
            with m.State("idle"), m.If(self.start):
                counters = Cat(self.award_count, self.rounds_played, self.cycles, sub_game, odd_wh)
                m.d.sync += [counters.eq(0), Cat(self.bidder, row, lane).eq(0)]
                m.d.sync += [size_wh.eq(self.energy_wh), bits_left.eq(ENERGY_BITS)]
                m.next = "cut"

            # Long division of the lot by the sub-games, one bit a cycle.
            with m.State("cut"):
                rest = Cat(size_wh[-1], odd_wh)
                goes = rest >= self.sub_games
                m.d.sync += [
                    size_wh.eq(Cat(goes, size_wh)),
                    odd_wh.eq(Mux(goes, rest - self.sub_games, rest)),
                    bits_left.eq(bits_left - 1),
                ]
                with m.If(bits_left == 1):
                    m.next = "enter_bids"

            # Whole rows are entered, so that no bidder of an earlier game is left in the last one.
            with m.State("enter_bids"):
                m.d.comb += bidders.enter.eq(1)
                m.d.comb += still_lacking_wh.eq(Mux(self.bidder < self.bidder_count, self.bid.energy_wh, 0))
                m.d.sync += [self.bidder.eq(self.bidder + 1), lane.eq(lane + 1), last_row.eq(row)]
                with m.If(lane == bidders.lanes - 1):
                    m.d.sync += [lane.eq(0), row.eq(row + 1)]
                    with m.If(self.bidder + 1 >= self.bidder_count):
                        m.next = "sub_game"

            with m.State("sub_game"):
                has_odd_wh = sub_game < odd_wh
                m.d.sync += [
                    piece_wh.eq(size_wh + has_odd_wh),
                    sub_game.eq(sub_game + 1),
                    ask.eq(self.opening_ask),
                    rounds_left.eq(self.rounds),
                    bidders.from_opening.eq(1),
                ]
                m.next = "first_round"
                with m.If((sub_game == self.sub_games) | ~(size_wh.any() | has_odd_wh)):
                    m.next = "idle"

            with m.State("first_round"):
                m.d.sync += next_round
                m.next = "play"

            # The lanes run ahead of the round that is decided here. Leaving this state drops their lead.
            with m.State("play"), m.If(bidders.swept):
                m.d.sync += [
                    self.rounds_played.eq(self.rounds_played + (bidders.raising & bidders.any_lacks)),
                    bidders.from_opening.eq(0),
                    price.eq(bidders.highest),
                    row.eq(bidders.highest_row),
                    lane.eq(bidders.highest_lane),
                    self.bidder.eq(bidders.highest_row * bidders.lanes + bidders.highest_lane),
                ]
                with m.If(~bidders.any_lacks):
                    m.next = "idle"
                with m.Elif(bidders.highest >= ask):
                    m.next = "accept"
                with m.Elif((rounds_left == 0) | ((ask == self.floor) & ~bidders.any_would_raise)):
                    m.next = "sub_game"
                with m.Else():
                    m.d.sync += next_round

            with m.State("accept"):
                m.d.sync += lacking_wh.eq(was_lacking_wh)
                m.next = "award"

            with m.State("award"):
                m.d.comb += [self.awarding.eq(1), bidders.serve.eq(1)]
                m.d.comb += still_lacking_wh.eq(lacking_wh - self.award.energy_wh)
                m.d.sync += self.award_count.eq(self.award_count + 1)
                m.next = "sub_game"
                with m.If(piece_wh > lacking_wh):
                    # The next highest bid of the same round follows, so this sweep raises none.
                    m.d.sync += [piece_wh.eq(piece_wh - lacking_wh), bidders.raising.eq(0)]
                    m.next = "play"

        m.d.comb += [self.busy.eq(~machine.ongoing("idle")), bidders.sweeping.eq(machine.ongoing("play"))]
        return m

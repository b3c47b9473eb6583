"""The register map, which the core and the driver share. docs/fpga.md describes it."""

CORE_IDENTITY = 0x574D4147  # "WMAG"
CORE_VERSION = 1

MAX_SUB_GAMES = 50
MAX_BIDDERS = 100
MAX_ROUNDS = 255
# Each award uses up a piece or a bid.
MAX_AWARDS = MAX_SUB_GAMES + MAX_BIDDERS

ENERGY_BITS = 27
PRICE_BITS = 31
STEP_BITS = 30

# CONTROL can only be written, and the rest of these only read. Any other address reads as 0.
IDENTITY = 0x00
VERSION = 0x04
LANES = 0x08
CONTROL = 0x0C
STATUS = 0x10
AWARD_COUNT = 0x14
ROUNDS_PLAYED = 0x18
CYCLES = 0x1C

ENERGY = 0x20
FLOOR = 0x24
ASK = 0x28
CONCESSION = 0x2C
SUB_GAMES = 0x30
BIDDERS = 0x34
ROUNDS = 0x38

# Bids are written in tie order, and awards are read in the order won.
BIDS = 0x0800
AWARDS = 0x1000
ROW_BYTES = 16
SPAN_BYTES = 0x2000

# The bits of CONTROL.
START = 1
RESET = 2

# The bits of STATUS. A write is refused if it is less than a word, hits no register, sets a count out of
# range, or comes during a game and does not end it.
BUSY = 1
REFUSED = 2

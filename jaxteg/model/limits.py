"""Stated limits on input. Each is far above real use, and is listed in docs/model-file.md."""

MODEL_FILE_BYTES = 4 * 2**20
NET_FILE_BYTES = 32 * 2**20  # of PNML, PIPE and GreatSPN
TABLE_FILE_BYTES = 64 * 2**20
NESTING = 32
ALIAS_EXPANSION = 200_000  # values that YAML aliases may add to a file
EXPRESSION_CHARACTERS = 100_000
EXPRESSION_TERMS = 50_000  # after constants are written out
EXPRESSION_DEPTH = 64
MAGNITUDE = 1e100
TRANSITIONS = 20_000
PLACES = 50_000
VARIABLES = 10_000
ALTERNATIVES = 1_000
DELAY_TERMS = 64  # distributions in one delay
TOKENS_IN_PLACE = 100_000
TOKENS_IN_NET = 1_000_000
FAILURES_PER_FIRING = 1_000  # on average
REPEATED_SHARE = 0.99  # so that no firing has 2**12 passes, for which its draws have room
STRETCHES = 20_000  # of one calendar
SPLIT_STRETCHES = 1_000  # by which a result is split
FIRINGS_AT_ONCE = 2**17  # in one replication, on the event-driven kernel
LOGGED_EVENTS = 1_000_000
MILP_BINARIES = 200_000
DESIGNS = 20_000_000  # listed at once
CYCLES = 2**31 - 2**20  # per replication: a firing's index is a 32-bit counter
REPLICATIONS = 2**20

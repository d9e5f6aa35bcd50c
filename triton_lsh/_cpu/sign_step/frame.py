"""What the stages of a step share: one record of sizes, settings and addresses, which costs one argument to pass."""

import numpy as np

# A task covers this many words of every row. Its codes stay in the second cache while the rows take turns.
SPAN = 2048
# Word w belongs to tile w % TILES, which spreads the frequent words, whose ids are low, over all tiles.
TILES = 512
# How a logit in the row was found.
SCANNED, REFINED, EXACT = range(3)

# The columns of `facts`, fp32 [rows, FACTS]. The first three are pairs: for the scanned bits, then for all four.
STEP, ZERO, SPREAD, CERTAIN, CONSTANT, TOTAL, SEED_EDGE, EDGE, BANNED_EDGE, GAIN, TAIL_SHIFT = 0, 2, 4, *range(6, 14)
FACTS = 16
# The columns of `sums`, fp64 [spans, rows, SUMS], relative to exp(TOTAL): the exact words' mass, the rest's, that part
# of the rest which was not rescored, and the rest's errors, added as squares and as they are.
# The last two are the number of exact words, and the best of their logits.
FOUND, REST, LEFT, VARIANCE, COMMON_ERROR, SCORED, PEAK = range(7)
SUMS = 8

ADDRESSES = (
    *("hidden", "offsets", "marks"),
    *("logits", "scores", "best_rows", "best_words", "normaliser", "normaliser_error", "floor", "scored"),
    *("weight", "bias", "late_bias", "centre", "projection", "codes", "planes", "terms", "ratios"),
)
SCRATCH = ("centred", "projected", "queries", "tables", "facts", "sums", "heaps", "levels")
SIZES = ("rows", "rows_per_item", "vocabulary", "columns", "dim", "width", "spans", "k", "heap_size", "bits")
# `weight_format` is an entry of FORMATS. Rounding drops `dropped_bits` bits, or `late_dropped_bits` after a late bias.
SWITCHES = ("weight_format", "dropped_bits", "late_dropped_bits", "certified", "whole_row")
NUMBERS = ("scale", "cap", "cut", "temperature", "slack")
FRAME = np.dtype(
    [(name, np.int64) for name in (*ADDRESSES, *SCRATCH, *SIZES, *SWITCHES)] + [(name, np.float32) for name in NUMBERS]
)

"""Beam search and beam sampling. `_loop.py` shows the order of a step."""

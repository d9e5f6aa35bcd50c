"""Greedy search and sampling. `_step.py` shows the order of a step."""

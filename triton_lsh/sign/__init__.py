"""Calibrated sign codes, the default method: the index and its search."""

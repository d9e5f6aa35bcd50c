"""The paper's method: the index and its search."""

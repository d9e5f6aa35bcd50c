"""Prompts, the states that a model reaches from them, and the index that is built from those."""

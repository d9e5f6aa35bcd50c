"""Speculative decoding, in transformers' own loop: the verifier's side, and the draft's."""

from ._draft import draft
from ._verifier import candidate_generator, verify

__all__ = ["candidate_generator", "draft", "verify"]

"""Why a step used the full head, and what its user can do about it."""

from typing import NamedTuple


class Reason(NamedTuple):
    """`cause` follows the word "because", and is the key in `Stats.reasons`. With no advice, nobody is warned."""

    cause: str
    advice: str = ""


FULL_METHOD = Reason("method is 'full'")
SMALL_HEAD = Reason("it is faster for a vocabulary this small, or for this many beams", "There is nothing to fix")
NOT_INDEXED = Reason("no index could be built when the model was attached", "Attach again")
EVERY_WORD = Reason("the dense product was faster for so many rows, or for so flat a distribution")
CLOSE = Reason("the step was too close to call, or its scores were not finite")
NEW_WEIGHTS = Reason("the weights changed, and too few tokens have followed to repay refreshing the index")
RETURNED = Reason("the call returns every word's score, and computing those in each step is the best way here")
UNTAPPED = Reason(
    "the model was changed during the call, or its own call of its head could not be told from others",
    "Make such changes between calls. In a compiled model, keep your hooks on the decoder's layers",
)
ROUNDS_TWICE = Reason("after a prompt, torch rounds a half-precision head's product before it adds the bias")
ONE_TOKEN = Reason("for one token, the product costs no more than checking that the weights are unchanged")
GRADIENTS = Reason("gradients are on", "Generate under torch.no_grad()")
GATHERED = Reason("the head is sharded, and only greedy search and sampling avoid gathering its logits")
COMPOSED = Reason(
    "a head that is quantised or has adapters is hashed only on a CPU",
    "Merge the adapters, or leave the head out of quantisation",
)
UNTRUNCATED = Reason(
    "this kind of sampling can draw any word, and needs every word's score for it", "Setting top_k lets it hash"
)
NO_SPEECH = Reason("Whisper's test for silence reads every word's score at the first step")


def other_warper(warper: object) -> Reason:
    advice = "Sampling hashes with temperature, top_k, top_p and min_p"
    return Reason(f"{type(warper).__name__} needs every word's score", advice)


def name_of(thing: object) -> str:
    """A function, a class or an object, as its user would find it."""
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    return f"{getattr(named, '__module__', '')}.{named.__qualname__}"

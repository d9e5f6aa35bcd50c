import triton
import triton.language as tl
from torch import Tensor

from ..contract import _ledger
from ..contract._ledger import Ledger, Sources
from .runtime import OPTIONS, ceiling, launched
from .word_sums import WORDS, Bits, bits_of, sums_of

STRIPE = tl.constexpr(_ledger.STRIPE)
NAN_BITS = tl.constexpr(0x7FC00000)


@launched
@triton.jit
def check_kernel(bits: Bits, ledger: Ledger, differs: tl.tensor) -> None:
    """A program has WORDS stripes to itself."""
    stripe = tl.program_id(0).to(tl.int64) * WORDS + tl.arange(0, WORDS)
    inside = stripe * STRIPE < bits.vocabulary
    turn = tl.load(ledger.turns + stripe, mask=inside, other=0)
    word = tl.minimum(stripe * STRIPE + (turn & (STRIPE - 1)), bits.vocabulary - 1)
    found = (inside & (sums_of(bits, word) != tl.load(ledger.sums + word))).to(tl.int32)
    # Every warp has read the turns before one of them writes.
    tl.debug_barrier()
    tl.store(ledger.turns + stripe, (turn + 1) & (STRIPE - 1), mask=inside)
    tl.store(differs + stripe, found != 0, mask=inside)
    if tl.max(found) != 0:
        # No race: all programs write the same values, and nothing reads them during this launch.
        tl.atomic_xchg(ledger.changed, 1, sem="relaxed")
        tl.atomic_xchg(ledger.alarm.to(tl.pointer_type(tl.int32)), NAN_BITS, sem="relaxed")


def launch(sources: Sources, ledger: Ledger, differs: Tensor) -> None:
    programs = ceiling(differs.shape[0], WORDS.value)
    check_kernel[(programs,)](bits_of(sources, ledger.keys), ledger, differs, **OPTIONS)

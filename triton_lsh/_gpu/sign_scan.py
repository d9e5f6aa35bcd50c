import triton
import triton.language as tl
from torch import Tensor

from ..ops import _sign_scan
from .rescore import exact_logits
from .runtime import INF, ROWS, split_program, tuned

BLOCK_WORDS = tl.constexpr(_sign_scan.BLOCK_WORDS)
STEP = tl.constexpr(_sign_scan.WIDTH_MULTIPLE)
QUERY_LIMIT = tl.constexpr(_sign_scan.QUERY_LIMIT)
SCALE, PRIOR = tl.constexpr(_sign_scan.SCALE), tl.constexpr(_sign_scan.PRIOR)
COLUMNS = tl.constexpr(16)


@tuned([{"DEPTH": 64, "num_warps": 4}, {"DEPTH": 32, "num_warps": 2}], key=["dim"])
@triton.jit
def project_kernel(
    hidden: tl.tensor, centre: tl.tensor, projection: tl.tensor, projected: tl.tensor, peak: tl.tensor,
    counters: tl.tensor, rows: int, columns: int, dim: int, counter_count: int, DEPTH: tl.constexpr,
) -> None:  # fmt: skip
    """Also resets what later launches accumulate into, which saves a launch for each fill."""
    row_block, block = split_program(tl.cdiv(columns, COLUMNS))
    row = row_block * ROWS + tl.arange(0, ROWS)
    column = block * COLUMNS + tl.arange(0, COLUMNS)
    tile = exact_logits(hidden, row, rows, centre, projection, None, column, columns, dim, DEPTH)
    tl.store(
        projected + row[:, None] * columns + column[None, :],
        tile,
        mask=(row < rows)[:, None] & (column < columns)[None, :],
    )
    tl.store(peak + row, -INF, mask=row < tl.where(block == 0, rows, 0))
    if counters is not None:
        for first in range(tl.program_id(0) * 256, counter_count, tl.num_programs(0) * 256):
            place = first + tl.arange(0, 256)
            tl.store(counters + place, 0, mask=place < counter_count)


@tuned([{"WORDS": 256, "num_warps": 8}, {"WORDS": 128, "num_warps": 4}], key=["vocabulary", "width"], registers=232)
@triton.jit
def scan_kernel(
    projected: tl.tensor, codes: tl.tensor, words: tl.tensor, estimates: tl.tensor, peak: tl.tensor, spread: tl.tensor,
    rows: int, vocabulary: int, width: int, BITS: tl.constexpr, WORDS: tl.constexpr,
) -> None:  # fmt: skip
    # Row blocks vary fastest, so programs that read the same codes run together and share them in L2.
    block, row_block = split_program(tl.cdiv(rows, ROWS))
    row = row_block * ROWS + tl.arange(0, ROWS)
    word = block * WORDS + tl.arange(0, WORDS)
    query = projected + row[:, None] * (width + 1) + tl.arange(0, STEP)[None, :]

    # Every program rounds the query for itself. That is small beside its codes, and saves a launch.
    sizes = tl.full([ROWS, STEP], 1e-30, tl.float32)
    squares = tl.zeros([ROWS, STEP], tl.float32)
    for first in range(0, width, STEP):
        part = tl.load(query + first, mask=(row < rows)[:, None], other=0.0)
        sizes = tl.maximum(sizes, tl.abs(part))
        squares += part * part
    step = tl.max(sizes, 1) / QUERY_LIMIT
    tl.store(spread + row, tl.sqrt(tl.sum(squares, 1)), mask=row < tl.where(block == 0, rows, 0))

    GROUPS: tl.constexpr = STEP * BITS // 32
    digit = tl.arange(0, 32 // BITS)
    shifts = digit % 4 * 8 + digit // 4 * BITS
    column = word // BLOCK_WORDS * (width * BITS // 32) * BLOCK_WORDS + word % BLOCK_WORDS
    packed = codes + column[None, :] + tl.arange(0, GROUPS)[:, None] * BLOCK_WORDS
    products = tl.zeros([ROWS, WORDS], tl.int32)
    for first in range(0, width, STEP):
        part = tl.load(query + first, mask=(row < rows)[:, None], other=0.0)
        rounded = tl.floor(part * (1.0 / step)[:, None] + 0.5).to(tl.int8)
        groups = tl.load(packed + first * BITS // 32 * BLOCK_WORDS, mask=(word < vocabulary)[None, :], other=0)
        digits = (groups[:, None, :] >> shifts[None, :, None]) & ((1 << BITS) - 1)
        doubled = tl.reshape(2 * digits - ((1 << BITS) - 1), [STEP, WORDS]).to(tl.int8)
        products = tl.dot(rounded, doubled, products, out_dtype=tl.int32)

    scale = tl.load(words + SCALE * vocabulary + word, mask=word < vocabulary, other=0.0)
    prior = tl.load(words + PRIOR * vocabulary + word, mask=word < vocabulary, other=-INF)
    constant = tl.load(projected + row * (width + 1) + width, mask=row < rows, other=0.0)
    tile = products.to(tl.float32) * (step / 2)[:, None] * scale[None, :] + prior[None, :] + constant[:, None]
    tl.store(
        estimates + row[:, None] * vocabulary + word[None, :],
        tile,
        mask=(row < rows)[:, None] & (word < vocabulary)[None, :],
    )
    # No race: a maximum does not depend on order, the previous launch reset it, and only later launches read it.
    tl.atomic_max(peak + row, tl.max(tile, 1), mask=row < rows, sem="relaxed")


def launch(
    hidden: Tensor,
    centre: Tensor,
    projection: Tensor,
    codes: Tensor,
    words: Tensor,
    estimates: Tensor,
    peak: Tensor,
    spread: Tensor,
    counters: Tensor | None = None,
) -> None:
    rows, vocabulary, (columns, dim) = peak.numel(), words.shape[1], projection.shape
    row_blocks = triton.cdiv(rows, ROWS.value)
    projected = peak.new_empty((rows, columns))
    project_kernel[(row_blocks * triton.cdiv(columns, COLUMNS.value),)](
        hidden,
        centre,
        projection,
        projected,
        peak,
        counters,
        rows,
        columns,
        dim,
        0 if counters is None else counters.numel(),
    )
    scan_kernel[lambda meta: (row_blocks * triton.cdiv(vocabulary, meta["WORDS"]),)](
        projected,
        codes,
        words,
        estimates,
        peak,
        spread,
        rows,
        vocabulary,
        columns - 1,
        _sign_scan.code_bits(projection, codes),
    )

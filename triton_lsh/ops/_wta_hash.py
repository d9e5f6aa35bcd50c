"""Winner-take-all hashing and banding."""

import torch
from torch import Tensor

from ..contract._checks import FLOATS, INT32, Shapes, at_least, band_fits
from ._registry import define, run


def wta_hash(vectors: Tensor, permutations: Tensor) -> Tensor:
    """Hash each vector into one code per band.

    vectors: [rows, dim], fp32, fp16 or bf16.
    permutations: [bands, hashes_per_band, window] int32, the coordinates that each hash compares; clamped to `dim`.
    Returns band_codes: [rows, bands] int32, the winners' positions as digits in base `window`, first hash highest.
    Ties go to the first position, and NaN counts as infinity.
    """
    return run("wta_hash", vectors, permutations)


def _outputs(vectors: Tensor, permutations: Tensor) -> Tensor:
    shapes = Shapes()
    shapes.check("vectors", vectors, FLOATS, "rows", "dim")
    shapes.check("permutations", permutations, INT32, "bands", "hashes_per_band", "window")
    bands, hashes_per_band, window = permutations.shape
    at_least("the width of vectors", vectors.shape[1], 1)
    at_least("hashes_per_band (axis 1 of permutations)", hashes_per_band, 1)
    at_least("window (axis 2 of permutations)", window, 2)
    band_fits(window, hashes_per_band)
    return permutations.new_empty((vectors.shape[0], bands))


def twin(vectors: Tensor, permutations: Tensor) -> Tensor:
    _, hashes_per_band, window = permutations.shape
    vectors = vectors.masked_fill(vectors.isnan(), torch.inf)
    coordinates = permutations.clamp(0, vectors.shape[1] - 1)
    place_values = window ** torch.arange(hashes_per_band - 1, -1, -1, device=vectors.device)
    # In slices, because rows x bands x hashes x window does not fit in memory for a vocabulary.
    return torch.cat([(part[:, coordinates].argmax(-1) * place_values).sum(-1) for part in vectors.split(256)]).int()


define("wta_hash", _outputs, twin)

"""The plugin for vLLM, which loads it in every process. It does nothing unless TRITON_LSH_VLLM=1.

This package is the only place that imports vLLM.
"""

import logging
import os

from ._counter import rows
from ._seams import difference

__all__ = ["register", "rows"]


def register() -> None:
    if os.environ.get("TRITON_LSH_VLLM") != "1":
        return
    if found := difference():
        logging.getLogger("vllm.triton_lsh").warning("triton-lsh stays off, because in this vLLM %s", found)
        return
    from ..ops import _devices
    from . import _runner

    # On a CPU, vLLM's model runner needs Triton's interpreter for its own kernels. Ours have faster ones there.
    _devices.INTERPRETS = False
    _runner.install()

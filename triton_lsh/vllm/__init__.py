"""The plugin for vLLM, which loads it in every process. It does nothing unless TRITON_LSH_VLLM=1.

This package is the only place that imports vLLM.
"""

import collections
import importlib.metadata
import logging
import os

_TESTED = "0.33."
# This process's rows so far: "hashed", or the reason for the full head.
rows: collections.Counter[str] = collections.Counter()


def register() -> None:
    if os.environ.get("TRITON_LSH_VLLM") != "1":
        return
    if not (version := importlib.metadata.version("vllm")).startswith(_TESTED):
        message = "triton-lsh stays off: its plugin was tested with vLLM %sx, and this is %s"
        logging.getLogger("vllm.triton_lsh").warning(message, _TESTED, version)
        return
    from . import _runners

    _runners.install()

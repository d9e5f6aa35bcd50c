"""`triton-lsh serve`: transformers' own server, whose models are attached as it loads them."""

import json
import os
import sys
from typing import Any

import transformers

from .. import _private
from .._attach import attach
from ..model._head import UnsupportedModelError

# The server loads its model in a process of its own, which inherits this.
_OPTIONS = "TRITON_LSH_SERVE_OPTIONS"

if not transformers.utils.import_utils.is_serve_available():
    raise ImportError("serving needs more packages: in the clone, run pip install '.[serve]'")
if _reason := _private.changed(_private.SERVING_CONTRACTS):
    raise ImportError(f"{_reason.cause}. {_reason.advice}")


class AttachingLoader(_private.model_loader()):  # type: ignore[misc]
    def load_model_and_processor(self, model_id: str, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        model, processor = super().load_model_and_processor(model_id, *args, **kwargs)
        try:
            handle = attach(model, processor, progress=False, **json.loads(os.environ[_OPTIONS]))
            message = f"attached to {model_id}: {handle.index or 'the sampler alone'}"
        except UnsupportedModelError as error:
            message = f"{model_id} is served as it is, because {error}"
        print(f"triton-lsh: {message}", file=sys.stderr, flush=True)
        return model, processor


def serve(model: str, flags: list[str], options: dict[str, Any]) -> None:
    os.environ[_OPTIONS] = json.dumps(options)
    # A later --host among the flags takes this one's place.
    _private.run_server([model, "--host", "127.0.0.1", *flags], AttachingLoader)

"""`triton-lsh serve`: transformers' own server, whose models are attached as it loads them."""

import functools
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

import transformers

from .. import _private
from .._attach import attach
from .._stats import Stats
from ..model._head import UnsupportedModelError
from . import _requests, _stops

# The server loads its model in a process of its own, which inherits this.
_OPTIONS = "TRITON_LSH_SERVE_OPTIONS"
_REPORT_SECONDS = 60

if not transformers.utils.import_utils.is_serve_available():
    raise ImportError("serving needs more packages: in the clone, run pip install '.[serve]'")
if _reason := _private.changed(_private.SERVING_CONTRACTS | _private.BATCHING_CONTRACTS):
    raise ImportError(f"{_reason.cause}. {_reason.advice}")


class AttachingLoader(_private.model_loader()):  # type: ignore[misc]
    def __setstate__(self, state: dict[str, Any]) -> None:
        """Each process that the server starts is handed its loader."""
        self.__dict__.update(state)
        _prepare_this_process()

    def load_model_and_processor(self, model_id: str, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        model, processor = super().load_model_and_processor(model_id, *args, **kwargs)
        try:
            handle = attach(model, processor, progress=False, **json.loads(os.environ[_OPTIONS]))
        except UnsupportedModelError as error:
            _say(f"{model_id} is served as it is, because {error}")
        else:
            _say(f"attached to {model_id}: {handle.index or 'the sampler alone'}")
            _keep_reporting(handle.stats)
        return model, processor


def _say(message: str) -> None:
    print(f"triton-lsh: {message}", file=sys.stderr, flush=True)


def _keep_reporting(stats: Stats) -> None:
    """Now and then while they move, and when the server stops the model's process."""

    def now_and_then() -> None:
        reported = 0
        while True:
            time.sleep(_REPORT_SECONDS)
            if stats.steps != reported:
                reported = stats.steps
                _say(f"so far, {stats}")

    def stop(number: int, frame: Any) -> None:
        _say(f"in all, {stats}")
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    threading.Thread(target=now_and_then, name="triton-lsh counters", daemon=True).start()
    signal.signal(signal.SIGTERM, stop)


async def _answer(endpoint: str, fields: Mapping[str, Any], reply: Callable[[], Awaitable[Any]]) -> Any:
    from fastapi.responses import JSONResponse

    try:
        _requests.check_fields(endpoint, fields)
        response = await reply()
    except ValueError as error:
        # OpenAI's clients show the first of these, and transformers' read the second.
        return JSONResponse(
            {"error": {"message": str(error), "type": "invalid_request_error"}, "detail": str(error)}, 400
        )
    if not (strings := _requests.stop_strings(fields.get("stop"))):
        return response
    stops = _stops.StopFilter(strings)
    if hasattr(response, "body_iterator"):
        response.body_iterator = _stops.filtered_events(response.body_iterator, stops)
        return response
    return JSONResponse(_stops.filtered(json.loads(response.body), stops), response.status_code)


@functools.cache
def _prepare_this_process() -> None:
    # Imported late: its base classes are known to exist only once the contracts have been checked.
    from ._runner import Runner

    _private.replace_in_server(AttachingLoader, Runner)
    _private.around_each_request(_answer)
    _private.after_reading_settings(_requests.completed)


def serve(model: str, flags: list[str], options: dict[str, Any]) -> None:
    os.environ[_OPTIONS] = json.dumps(options)
    _prepare_this_process()
    # A later --host among the flags takes this one's place.
    _private.run_server([model, "--host", "127.0.0.1", *flags])

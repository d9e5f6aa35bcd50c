"""Continuous batching, in the program's own process and behind transformers' server."""

import concurrent.futures
import contextlib
import functools
import itertools
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import psutil
import transformers
from torch import Tensor

from ..shared.duel import BATCHES, CHAT, INPUTS, Side, attached_twin, duel, outcome
from ..shared.harness import Run, Table
from ..shared.states import default_head
from ..shared.workloads import DISTILGPT2, SMOLLM, Workload

_TOKENS = 24
_CLIENTS = 16
_SERVER_TOKENS = 16
_SECONDS_TO_START = 300


def _batched(model: Any, input_ids: Tensor, attention_mask: Tensor, **options: Any) -> list[list[int]]:
    """What `generate_batch` does, with settings for each request. All are queued first, so every side batches alike."""
    own = {name: options[name] for name in ("temperature", "top_k", "top_p") if name in options}
    limit = options["max_new_tokens"]
    settings = transformers.GenerationConfig(do_sample=options["do_sample"], eos_token_id=-1, **own)
    engine = transformers.ContinuousBatchingConfig(
        num_blocks=2 * len(input_ids) + 8, page_size=32, max_batch_tokens=512, per_request_processors=bool(own)
    )
    manager = model.init_continuous_batching(settings, engine)
    for number, (ids, mask) in enumerate(zip(input_ids, attention_mask, strict=True)):
        manager.add_request(ids[mask.bool()].tolist(), request_id=f"{number:04}", max_new_tokens=limit, **own)
    manager.start()
    try:
        results = sorted((manager.get_result(timeout=600) for _ in input_ids), key=lambda result: result.request_id)
    finally:
        manager.stop()
        manager.destroy()
    if errors := [result.error for result in results if result.error]:
        raise RuntimeError(errors[0])
    return [result.generated_tokens for result in results]


def batching(run: Run) -> Iterator[Table]:
    work = run.load(run.model or run.size(SMOLLM, DISTILGPT2))
    rows = []
    models = [(work.model, None), attached_twin(work, None), attached_twin(work, default_head(run, work).index)]
    sides = [Side(functools.partial(_batched, model), handle) for model, handle in models]
    for size, options in run.size(((32, CHAT), (8, CHAT), (1, CHAT), (8, {})), ((4, CHAT),)):
        inputs = work.sample_inputs(run.data, run.size(max(INPUTS, size * BATCHES), size))
        tokens = run.size(_TOKENS if size == 32 else _TOKENS // 2, 3)
        duel(work, sides, inputs, size, max_new_tokens=tokens, **options)
        label = f"{size} request{'s' * (size > 1)}, {'sampled' if options else 'greedy'}, {tokens} tokens"
        rows.append({"work": label} | outcome(*sides))
    yield Table("batching", f"Continuous batching over stock, {work.label} in {work.precision}", rows)


@contextlib.contextmanager
def _started(run: Run, work: Workload, label: str, command: list[str]) -> Iterator[int]:
    """Yields the port of a server on loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    flags = ["--host", "127.0.0.1", "--port", str(port), "--continuous-batching", "--device", run.device]
    flags += ["--dtype", str(run.dtype).removeprefix("torch."), "--cb-num-blocks", "32", "--cb-max-batch-tokens", "512"]
    run.out.mkdir(parents=True, exist_ok=True)
    log = run.out / f"server, {label}.log"
    with log.open("w") as file:
        process = psutil.Popen([sys.executable, "-m", *command, *flags], stdout=file, stderr=subprocess.STDOUT)
    try:
        deadline = time.monotonic() + _SECONDS_TO_START
        while process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.2)
        else:
            raise RuntimeError(f"the server did not start: see {log}")
        yield port
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for own in (*process.children(recursive=True), process):
                own.kill()
        process.wait()


class _Clients:
    """Each streams one reply at the same time. `gaps` has the seconds between a reply's pieces."""

    def __init__(self, work: Workload, port: int) -> None:
        import openai

        self._work = work
        self._client = openai.OpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key="unused")
        self.gaps: list[float] = []
        self.tokens = 0

    def _ask(self, limit: int, text: str) -> tuple[list[float], str]:
        messages: Any = [{"role": "user", "content": f"Write a long story that starts: {text}"}]
        times, reply = [], ""
        for chunk in self._client.chat.completions.create(
            model=self._work.name, messages=messages, max_tokens=limit, stream=True
        ):
            if chunk.choices and (piece := chunk.choices[0].delta.content):
                times.append(time.perf_counter())
                reply += piece
        return [later - earlier for earlier, later in itertools.pairwise(times)], reply

    def __call__(self, input_ids: Tensor, max_new_tokens: int, **_: Any) -> Tensor:
        with concurrent.futures.ThreadPoolExecutor(len(input_ids)) as pool:
            replies = list(pool.map(functools.partial(self._ask, max_new_tokens), self._work.decode(input_ids)))
        # A shorter call is the warm-up.
        if max_new_tokens == _SERVER_TOKENS:
            self.gaps += [gap for gaps, _ in replies for gap in gaps]
            self.tokens += sum(len(self._work.tokenizer.tokenize(reply)) for _, reply in replies)
        return input_ids


def server(run: Run) -> Iterator[Table]:
    if run.quick:
        return
    work = run.load(run.models(SMOLLM)[0])
    # Stock's server samples only with the settings that the checkpoint has.
    work.model.generation_config.update(**CHAT)
    label = work.label
    work.name = str(run.out.resolve() / "served")
    work.model.save_pretrained(work.name)
    work.tokenizer.save_pretrained(work.name)
    commands = {
        "stock": ["transformers.cli.transformers", "serve", work.name],
        "without hashing": ["hf_integration", "serve", work.name, "--method", "full"],
        "attached": ["hf_integration", "serve", work.name],
    }
    with contextlib.ExitStack() as stack:
        ports = {label: stack.enter_context(_started(run, work, label, command)) for label, command in commands.items()}
        clients = {label: _Clients(work, port) for label, port in ports.items()}
        sides = {label: Side(own) for label, own in clients.items()}
        inputs = work.sample_inputs(run.data, _CLIENTS * BATCHES)
        duel(work, list(sides.values()), inputs, _CLIENTS, max_new_tokens=_SERVER_TOKENS)
    rows = [
        {
            "server": label,
            "tokens a second": clients[label].tokens / sum(side.seconds),
            "ms between tokens": 1e3 * statistics.median(clients[label].gaps),
            "speed-up": None if label == "stock" else side.speedup_over(sides["stock"]),
        }
        for label, side in sides.items()
    ]
    title = f"{_CLIENTS} clients, {len(inputs)} sampled replies of {_SERVER_TOKENS} tokens"
    yield Table("server", f"{title}, {label} in {work.precision}", rows)

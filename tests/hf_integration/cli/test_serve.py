"""`triton-lsh serve`, on loopback, with the real `openai` client."""

import concurrent.futures
import contextlib
import os
import signal
import socket
import subprocess
import sys
import time

import psutil
import pytest
import torch

from hf_integration import _private

from ..models import DISTILGPT2, tiny, trained

openai = pytest.importorskip("openai")
pytestmark = pytest.mark.slow
TEMPLATE = "{% for message in messages %}{{ message.content }}{% endfor %}"
BATCHING = ["--continuous-batching", "--cb-num-blocks", "16", "--cb-max-batch-tokens", "128"]
# The server's model process imports this on its way up, and reports each draw from the index.
SPY = """
import multiprocessing, os
if "--multiprocessing-fork" in __import__("sys").orig_argv:
    from triton_lsh.sign._search import SignSearch
    draw = SignSearch.run
    def counted(self, hidden, *args):
        with open(os.environ["DRAWS"], "a") as file:
            print(len(hidden), file=file)
        return draw(self, hidden, *args)
    SignSearch.run = counted
"""


@contextlib.contextmanager
def server(folder, flags):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    (folder / "sitecustomize.py").write_text(SPY)
    environment = os.environ | {"HF_HUB_OFFLINE": "1", "PYTHONPATH": str(folder), "DRAWS": str(folder / "draws")}
    command = [
        sys.executable,
        "-m",
        "hf_integration",
        "serve",
        str(folder),
        "--port",
        str(port),
        "--device",
        "cpu",
        *flags,
    ]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, env=environment, stdout=log, stderr=log, start_new_session=True)
    try:
        for _ in range(3000):
            assert process.poll() is None, (folder / "log").read_text()
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.1)
        with openai.OpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key="unused", max_retries=0) as client:
            yield process, client
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.mark.parametrize("flags", [BATCHING, []], ids=["batching", "plain"])
def test_serving(tmp_path, flags):
    if _private.changed(_private.SERVING_CONTRACTS):
        pytest.skip("this transformers has another server")
    tokenizer = trained(DISTILGPT2)[1]
    model = tiny(vocabulary=2**17)
    # Only the tokenizer's words can win.
    model.lm_head.weight.data[len(tokenizer) :] /= 100
    model.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    (tmp_path / "chat_template.jinja").write_text(TEMPLATE)
    prompt = tokenizer("The old bridge", return_tensors="pt")

    def generated(seed=0, **options):
        torch.manual_seed(seed)
        return tokenizer.decode(model.generate(**prompt, **options, max_new_tokens=8, tokenizer=tokenizer)[0, 3:])

    expected, pear = generated(), tokenizer(" pear")["input_ids"][0]
    stop = tokenizer.decode(tokenizer(expected)["input_ids"][2])
    honoured = [
        ({"temperature": 1.5, "seed": 5}, generated(5, do_sample=True, temperature=1.5, top_k=0)),
        ({"top_p": 0.95, "seed": 6}, generated(6, do_sample=True, top_p=0.95, top_k=0)),
        ({"extra_body": {"generation_config": '{"repetition_penalty": 0.1}'}}, generated(repetition_penalty=0.1)),
        ({"logit_bias": {str(pear): 100}}, " pear" * 8),
        ({"stop": stop}, expected.partition(stop)[0]),
    ]
    assert expected not in [text for _, text in honoured]

    with server(tmp_path, flags) as (process, client):

        def ask(**options):
            messages = [{"role": "user", "content": "The old bridge"}]
            return client.chat.completions.create(
                model=str(tmp_path), messages=messages, **{"max_tokens": 8, **options}
            )

        def streamed(**options):
            return "".join(
                chunk.choices[0].delta.content or "" for chunk in ask(stream=True, **options) if chunk.choices
            )

        listening = [own.laddr.ip for own in psutil.Process(process.pid).net_connections() if own.status == "LISTEN"]
        assert listening == ["127.0.0.1"]
        assert ask(temperature=0).choices[0].message.content == expected == streamed(temperature=0)

        settings = [{"temperature": 0}, {"temperature": 2.0, "top_p": 0.9}, {"temperature": 1.0, "top_p": 0.001}] * 2
        with concurrent.futures.ThreadPoolExecutor(6) as pool:
            texts = list(pool.map(lambda options: streamed(**options), settings))
        assert [text == expected for text in texts] == [True, False, True] * 2

        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            beside = pool.submit(streamed, temperature=2.0, max_tokens=60)
            for options, text in honoured:
                assert ask(**options).choices[0].message.content == text == streamed(**options), options
            assert beside.result()
        named = {"model": str(tmp_path)}
        legacy = client.completions.create(**named, prompt="The", max_tokens=2, logit_bias={str(pear): 100})
        assert legacy.choices[0].text == " pear pear"
        asked = {"prompt": "The", "max_tokens": 2, "logit_bias": {str(pear): 100}, "stop": "r p"}
        assert client.completions.create(**named, **asked).choices[0].text == " pea"
        chunks = client.completions.create(**named, **asked, stream=True)
        assert "".join(chunk.choices[0].text for chunk in chunks) == " pea"
        assert client.responses.create(**named, input="The old bridge", max_output_tokens=8).output_text == expected

        for name, value in {"temperature": "warm", "max_tokens": -3, "frequency_penalty": 1, "n": 2}.items():
            with pytest.raises(openai.BadRequestError, match=name):
                streamed(**{name: value})
        with pytest.raises(openai.BadRequestError, match="top_logprobs"):
            client.responses.create(**named, input="The", top_logprobs=2)
        with pytest.raises(openai.BadRequestError, match="language"):
            client.audio.transcriptions.create(**named, file=b"", language="de")
        with ask(stream=True, max_tokens=500, temperature=0) as abandoned:
            next(iter(abandoned))
        assert streamed(temperature=0) == expected

        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(60) == 130 and not psutil.wait_procs(children, 20)[1]
    log = (tmp_path / "log").read_text()
    assert "triton-lsh: attached to" in log and "using the full head" not in log and "KeyboardInterrupt" not in log
    assert "triton-lsh: in all, " in log
    assert sum(map(int, (tmp_path / "draws").read_text().split())) >= 9 * 8


def test_a_checkpoints_penalty_applies_to_every_request_with_continuous_batching(tmp_path):
    if _private.changed(_private.SERVING_CONTRACTS):
        pytest.skip("this transformers has another server")
    tokenizer = trained(DISTILGPT2)[1]
    model, prompt = tiny(vocabulary=len(tokenizer)), tokenizer("The old bridge", return_tensors="pt")
    plain, penalised = (
        tokenizer.decode(model.generate(**prompt, max_new_tokens=8, repetition_penalty=penalty)[0, 3:])
        for penalty in (1.0, 0.1)
    )
    model.generation_config.repetition_penalty = 0.1
    model.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    with server(tmp_path, BATCHING) as (_, client):

        def ask(**options):
            given = {"model": str(tmp_path), "prompt": "The old bridge", "max_tokens": 8}
            return client.completions.create(**given, **options).choices[0].text

        assert ask() == ask(stop="zzzzzz") == ask(frequency_penalty=0) == penalised != plain
        assert ask(extra_body={"generation_config": '{"repetition_penalty": 1.0}'}) == plain

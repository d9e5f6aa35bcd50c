"""The plugin inside the real vLLM, beside vLLM without it. Those tests are skipped where vLLM is absent."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from triton_lsh import vllm as plugin
from triton_lsh.vllm import _seams

needs_vllm = pytest.mark.skipif(importlib.util.find_spec("vllm") is None, reason="vLLM is not installed")
DISTILGPT2, GPT2 = "distilbert/distilgpt2", "openai-community/gpt2"


@pytest.mark.slow
def test_it_is_an_entry_point_that_does_nothing_unless_asked():
    program = """
import importlib.metadata, sys
[entry] = importlib.metadata.entry_points(group="vllm.general_plugins", name="triton_lsh")
entry.load()()
assert not {"vllm", "numba", "triton", "transformers"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program], env={**os.environ, "TRITON_LSH_VLLM": "0"}).returncode == 0


@pytest.mark.parametrize(
    ("relied_on", "all_used", "cause"),
    [
        ({"json:JSONDecoder.vanished": ""}, {}, "json:JSONDecoder.vanished is missing"),
        ({"json:dumps": "indent outdent"}, {}, "json:dumps no longer has outdent"),
        ({}, {"json:JSONDecoder.decode": "decode"}, "json:JSONDecoder.decode now uses raw_decode"),
    ],
)
def test_where_a_seam_differs_it_stays_off_and_says_why(monkeypatch, caplog, relied_on, all_used, cause):
    monkeypatch.setenv("TRITON_LSH_VLLM", "1")
    monkeypatch.setattr(_seams, "_RELIED_ON", relied_on)
    monkeypatch.setattr(_seams, "_ALL_THAT_THEY_USE", all_used)
    plugin.register()
    assert len(caplog.messages) == 1 and cause in caplog.text
    assert "triton_lsh.vllm._runner" not in sys.modules


def run(switch, ranks, *models):
    environment = os.environ | {"TRITON_LSH_VLLM": switch, "VLLM_ALLOW_INSECURE_SERIALIZATION": "1"}
    environment |= {"VLLM_ENABLE_V1_MULTIPROCESSING": str(ranks - 1)}
    if not torch.cuda.is_available():
        environment |= {"TRITON_INTERPRET": "1", "CUDA_VISIBLE_DEVICES": ""}
    command = [sys.executable, str(Path(__file__).with_name("engine.py")), models[0], str(ranks), *models[1:]]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return json.loads(result.stdout.partition("RESULTS ")[2].splitlines()[0])


@needs_vllm
@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "models", "hashed"),
    [
        (1, [DISTILGPT2], {"truncated", "untruncated", "top_p", "the model bans"}),
        (2, [DISTILGPT2], {"truncated", "untruncated", "the model bans"}),
        (1, [GPT2, DISTILGPT2], {"truncated"}),
    ],
    ids=["one rank", "two ranks", "a draft"],
)
def test_it_gives_vllms_own_tokens(ranks, models, hashed):
    expected, ours = (run(switch, ranks, *models) for switch in "01")
    for name, (tokens, counts) in ours.items():
        assert tokens == expected[name][0] and expected[name][1] == [{}] * ranks
        for own in () if name == "after a write" else counts:
            # Requests join one by one, so a batch's first steps may have only those that can be hashed.
            assert set(own) == {"hashed"} if name in hashed else set(own) - {"hashed"}, (name, own)
    if len(models) == 1:
        assert ours["after a write"][0] != ours["truncated"][0][:1]
    if len(models) == 2:
        # The verifier alone has at most three rows for each token.
        assert ours["truncated"][1][0]["hashed"] > 2 * 5

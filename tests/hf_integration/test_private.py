"""What we rely on in transformers' private names. The loops' tests cover what `_sample` and its like do."""

import ast
import re
from pathlib import Path

import pytest
import torch
import transformers

import hf_integration
from hf_integration import _private, attach

from .models import CACHE, batch, both, tiny

EVERY_CONTRACT = _private.CONTRACTS | _private.BATCHING_CONTRACTS | _private.SERVING_CONTRACTS
IS_OLDEST = transformers.__version__.startswith("5.17.")


@pytest.mark.parametrize(
    "path", _private.CONTRACTS if IS_OLDEST else EVERY_CONTRACT, ids=lambda path: path.split(":")[1]
)
def test_each_name_is_there_and_a_change_would_be_seen(path):
    assert _private.changed({path: EVERY_CONTRACT[path]}) is None
    assert _private.changed({f"{path}_renamed": ()})
    assert not EVERY_CONTRACT[path] or _private.changed({path: (*EVERY_CONTRACT[path], "a_name_it_never_uses")})


def test_what_a_loop_is_handed():
    def loop(model, input_ids, logits_processor, stopping_criteria, generation_config, **kwargs):
        assert (_private.end_ids(generation_config), _private.pad_id(generation_config)) == ([7, 8], 1)
        assert not _private.stock_runs_ahead(model, input_ids, generation_config, kwargs)
        assert _private.allowed_words(logits_processor[0], 1, input_ids[1]) == [1]
        outputs = _private.prefill(model, input_ids, generation_config, kwargs)
        after = _private.next_kwargs(model, outputs, kwargs)
        assert after["attention_mask"].shape[1] == 7 and after[CACHE].get_seq_length() == 6
        return _private.is_users_cache(after[CACHE])

    model = tiny()
    options = {**batch(model), "eos_token_id": [7, 8], "prefix_allowed_tokens_fn": lambda item, _: [item]}
    assert not model.generate(**options, custom_generate=loop)
    assert model.generate(**options, custom_generate=loop, **{CACHE: transformers.DynamicCache()})
    assert _private.attention_name(model) == "sdpa"


def test_a_static_cache_makes_stock_compile():
    config = transformers.CompileConfig()
    config._compile_all_devices = True

    def loop(model, input_ids, logits_processor, stopping_criteria, generation_config, **kwargs):
        return _private.stock_runs_ahead(model, input_ids, generation_config, kwargs)

    assert tiny().generate(**batch(tiny()), custom_generate=loop, cache_implementation="static", compile_config=config)


@pytest.mark.parametrize("before_attach", [False, True])
def test_a_missing_name_means_stock_and_one_warning(monkeypatch, before_attach):
    model = tiny()
    steps = [
        lambda: attach(model, force=True),
        lambda: monkeypatch.delattr(transformers.GenerationMixin, "_get_top_k_continuations"),
    ]
    handle = next(filter(None, [step() for step in steps[:: -1 if before_attach else 1]]))
    with pytest.warns(UserWarning, match="_get_top_k_continuations is missing") as caught:
        assert all(torch.equal(*both(model, **batch(model), max_new_tokens=3)) for _ in range(2))
    assert len(caught) == 1 and handle.stats.full_head_steps == handle.stats.steps == 12


def test_no_other_file_names_one():
    names = {name for path, used in EVERY_CONTRACT.items() for name in (*re.split("[.:]", path), *used)}
    names = {name for name in names if re.match("_[a-z]", name)}
    for path in Path(hf_integration.__file__).parent.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        used = {node.attr if isinstance(node, ast.Attribute) else getattr(node, "value", None) for node in nodes}
        assert path.name == "_private.py" or not names & used, path

"""What the server makes of a request, without starting one."""

import json

import pytest
import torch
import transformers

from hf_integration import _private
from hf_integration.cli._requests import check_fields, completed
from hf_integration.cli._stops import StopFilter

GREEDY = {"do_sample": False}
SAMPLED = {"do_sample": True, "temperature": 1.0, "top_k": 0, "top_p": 1.0}


@pytest.mark.parametrize(
    ("endpoint", "name", "value"),
    [
        ("chat", "presence_penalty", 0.5),
        ("chat", "response_format", {"type": "json_object"}),
        ("chat", "tool_choice", "required"),
        ("chat", "a_field_of_next_year", 1),
        ("chat", "top_p", 1.5),
        ("chat", "temperature", float("nan")),
        ("chat", "frequency_penalty", 0.5),
        ("completion", "suffix", "the end"),
        ("chat", "logit_bias", {"pear": 1}),
        ("chat", "generation_config", "[1"),
        ("completion", "logprobs", 0),
        ("response", "prompt", {"id": "saved"}),
        ("transcription", "temperature", "0.4"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(endpoint, name, value):
    with pytest.raises(ValueError, match=name):
        check_fields(endpoint, {"model": "any", name: value})


def test_the_defaults_that_clients_send_ask_for_nothing():
    body = {"n": 1, "presence_penalty": 0.0, "logprobs": False, "user": "one", "audio": None}
    body |= {"frequency_penalty": 0, "stop": [], "logit_bias": {}, "top_p": 1, "seed": 3}
    check_fields("chat", body)
    made = {"repetition_penalty": 1.0, "stop_strings": [], "sequence_bias": {}, "top_p": 1.0, "seed": 3, "top_k": None}
    assert completed(made, body) == GREEDY


@pytest.mark.parametrize(
    ("checkpoint", "config", "fields", "expected"),
    [
        ({}, {}, {}, GREEDY),
        ({}, {}, {"temperature": 0.5}, SAMPLED | {"temperature": 0.5}),
        ({}, {}, {"top_p": 0.5}, SAMPLED | {"top_p": 0.5}),
        ({}, {"top_k": 5}, {}, SAMPLED | {"top_k": 5}),
        ({}, {"top_k": 5, "do_sample": False}, {}, GREEDY),
        ({"do_sample": True, "top_k": 20}, {}, {}, SAMPLED | {"top_k": 20}),
        ({"do_sample": True, "top_k": 20}, {}, {"temperature": 0, "top_p": 0.5}, GREEDY),
    ],
)
def test_who_decides_whether_to_sample(checkpoint, config, fields, expected):
    assert completed(checkpoint | config | fields, fields | {"generation_config": json.dumps(config)}) == expected


def test_a_greedy_row_of_a_batch_takes_the_first_of_tied_words():
    if _private.changed(_private.SERVING_CONTRACTS):
        pytest.skip("this transformers has another server")
    from hf_integration.cli._runner import _GreedyAtZero

    warper = _GreedyAtZero(transformers.TemperatureLogitsWarper(0.5))
    scores = warper(torch.tensor([[1.0, 4, 4]] * 2), torch.tensor([0.0, 2.0]).view(dtype=torch.int32))
    assert scores.tolist() == [[-torch.inf, 0, -torch.inf], [0.5, 2, 2]]


def test_a_frequency_penalty_of_zero_leaves_the_repetition_penalty():
    body = {"frequency_penalty": 0, "generation_config": '{"repetition_penalty": 1.3}'}
    assert completed({"repetition_penalty": 1.0}, body) == GREEDY | {"repetition_penalty": 1.3}


@pytest.mark.parametrize(
    ("pieces", "sent"),
    [
        (["one E", "ND two", "three"], ["one ", "", ""]),
        (["one EN", "V", " E"], ["one ", "ENV", " E"]),
        (["a\n", "END"], ["a", ""]),
    ],
    ids=["across pieces", "false starts", "the earlier of two"],
)
def test_a_reply_ends_before_its_stop_string(pieces, sent):
    stops = StopFilter(["END", "\nE"])
    assert [stops.feed(piece, place == len(pieces)) for place, piece in enumerate(pieces, 1)] == sent

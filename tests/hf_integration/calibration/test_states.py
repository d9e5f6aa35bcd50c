"""What `attach` runs to calibrate, and what it shows meanwhile."""

import logging

import pytest
import torch

from hf_integration import _attachment, attach
from hf_integration.calibration._indexing import Recipe

from ..models import batch, tiny


@pytest.fixture
def built_from(monkeypatch):
    """The states of each index that is built."""
    states, build = [], Recipe.states

    def recording(*args):
        states.append(build(*args))
        return states[-1]

    monkeypatch.setattr(Recipe, "states", recording)
    return states


def passes_of(model, **options):
    """How many forward passes of several rows `attach` makes."""
    rows, forward = [], model.model.forward

    def counting(*args, **kwargs):
        output = forward(*args, **kwargs)
        rows.append(len(output[0]))
        return output

    model.model.forward = counting
    attach(model, **options)
    return sum(count > 1 for count in rows)


@pytest.mark.parametrize("family", ["llama", "marian"])
def test_one_pass_gives_a_thousand_states_and_leaves_the_generator_alone(built_from, family):
    model, before = tiny(family), torch.get_rng_state()
    assert passes_of(model) == 1 and torch.equal(before, torch.get_rng_state())
    assert len(built_from[0].unique(dim=0)) > 1000


def test_the_model_writes_on_from_given_prompts():
    model = tiny()
    assert passes_of(model, calibration=batch(model, 32)) > 8


@pytest.mark.parametrize("progress", [True, False])
def test_a_compilers_notice_goes_onto_the_bar_if_there_is_one(monkeypatch, capsys, caplog, progress):
    compilers = logging.getLogger("triton_lsh.compiling")
    monkeypatch.setattr(_attachment, "_compile_the_step", lambda head: compilers.warning("compiling the step"))
    attach(tiny(), progress=progress)
    assert ("compiling the step" in capsys.readouterr().err) == progress
    assert ("compiling the step" in caplog.text) != progress
    assert not compilers.filters

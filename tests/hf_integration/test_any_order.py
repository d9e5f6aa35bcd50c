"""Generating, writing weights, pausing, copying, pickling, detaching and attaching, in any order."""

import copy
import pickle

import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test

from hf_integration import _private, attach
from hf_integration._attach import handle_of

from .loops.test_batching import mistakes_after_a_pause
from .models import batch, tiny

HAS_ENGINE = _private.changed(_private.BATCHING_CONTRACTS) is None
MODES = [{}, {"do_sample": True, "top_p": 0.9}, {"num_beams": 3}]


def by_an_optimiser(model, new, fused):
    weight = model.lm_head.weight
    weight.grad = weight.detach() - new
    torch.optim.SGD([weight], lr=1.0, fused=fused).step()
    weight.grad = None


ROUTES = {
    "in place": lambda model, new: model.lm_head.weight.copy_(new),
    "through data": lambda model, new: model.lm_head.weight.data.copy_(new),
    "through numpy": lambda model, new: model.lm_head.weight.detach().numpy().__setitem__(..., new.numpy()),
    "new data": lambda model, new: setattr(model.lm_head.weight, "data", new),
    "a new parameter": lambda model, new: setattr(model.lm_head, "weight", torch.nn.Parameter(new)),
    "a loaded state": lambda model, new: model.lm_head.load_state_dict({"weight": new}),
    "an optimiser": lambda model, new: by_an_optimiser(model, new, False),
    "a fused optimiser": lambda model, new: by_an_optimiser(model, new, True),
}
writes = st.tuples(
    st.sampled_from(list(ROUTES)), st.sampled_from(["one value", "a few words", "all"]), st.integers(0, 99)
)


@torch.no_grad()
def write(model, route, extent, seed):
    """Each is large enough to change the text."""
    new, generator = model.lm_head.weight.clone(), torch.Generator().manual_seed(seed)
    words = torch.randint(4, len(new), (3,), generator=generator)
    if extent == "one value":
        new[words[0], words[1] % 32] = 25.0
    elif extent == "a few words":
        new[words] = torch.randn((3, 32), generator=generator) * 3
    else:
        new = torch.randn(new.shape, generator=generator) * 0.7
    ROUTES[route](model, new)


class BesideAnUnattachedTwin(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.model, self.twin, self.is_attached = tiny(), tiny(), False
        self.attach()

    @rule()
    def attach(self):
        attach(self.model, force=True, progress=False)
        self.is_attached = True

    @precondition(lambda self: self.is_attached)
    @rule()
    def detach(self):
        handle_of(self.model).detach()
        self.is_attached = False

    @rule(pickled=st.booleans())
    def duplicate(self, pickled):
        self.model = pickle.loads(pickle.dumps(self.model)) if pickled else copy.deepcopy(self.model)

    @rule(change=writes, mode=st.sampled_from(MODES))
    def change_and_generate(self, change, mode):
        write(self.model, *change), write(self.twin, *change)
        self.generate(mode)

    @rule(change=writes)
    def change(self, change):
        write(self.model, *change), write(self.twin, *change)

    @rule(mode=st.sampled_from(MODES))
    def generate(self, mode):
        before, texts = self.hashed_steps(), []
        for model in (self.model, self.twin):
            torch.manual_seed(0)
            texts.append(model.generate(**batch(model, 3), max_new_tokens=6, **mode))
        assert torch.equal(*texts) and (self.hashed_steps() > before) == self.is_attached

    @precondition(lambda self: HAS_ENGINE)
    @rule(change=writes)
    def change_in_a_pause(self, change):
        before = self.hashed_steps()
        write(self.twin, *change)
        assert not mistakes_after_a_pause(self.model, lambda: write(self.model, *change), self.twin)
        assert (self.hashed_steps() > before) == self.is_attached

    def hashed_steps(self):
        handle = handle_of(self.model)
        return 0 if handle is None else handle.stats.steps - handle.stats.full_head_steps


@pytest.mark.slow
def test_each_output_is_the_twins_and_hashing_comes_back():
    run_state_machine_as_test(BesideAnUnattachedTwin, settings=settings(max_examples=12, stateful_step_count=12))

import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import triton_lsh
from triton_lsh import Edits, LSHHead, OutputLayer, Penalties, Query, Seeds, WTAIndex, WTASettings
from triton_lsh.contract._checks import Shapes
from triton_lsh.ops._registry import OPERATIONS
from triton_lsh.sampling import _race
from triton_lsh.sampling._options import draw_request
from triton_lsh.sign._search import SignSearch

from .heads import empty, meta_head, queries, sign_index, synthetic

triton = pytest.importorskip("triton")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")


def make_head(method, device="cpu"):
    weight, bias, states = synthetic()
    index = sign_index() if method == "sign" else WTAIndex.build(weight, states, bias, WTASettings(bands=40))
    return LSHHead(weight.to(device), index, bias.to(device))


@pytest.mark.slow
def test_every_kernel_compiles_for_every_target_within_its_limits():
    result = subprocess.run([sys.executable, "-m", "tests.triton_lsh.machine_code"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr[-3000:]
    sources = "".join(path.read_text() for path in (Path(triton_lsh.__file__).parent / "_gpu").rglob("*.py"))
    assert set(re.findall(r"\| (\w+_kernel) ", result.stdout)) == set(re.findall(r"def (\w+_kernel)\(", sources))


class NoHostReads(TorchDispatchMode):
    """Runs our operations through their real launchers, and lists every torch operation that would launch a kernel.

    Tensors are moved to the meta device, so a read that avoids the dispatcher, such as `tolist`, fails as well.
    """

    def __init__(self):
        super().__init__()
        self.launches = []
        self.inside = False
        self.allocated = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "triton_lsh" and "gpu" in OPERATIONS[func._opname].kernels:
            self.inside = True
            with self:
                results = OPERATIONS[func._opname].run_kernel("gpu", *args)
            self.inside = False
            return results
        assert not {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags), (
            f"{func} reads on the host"
        )
        if self.inside and not func.is_view and "empty" not in func._opname:
            self.launches.append(str(func))
        result = func(*args, **(kwargs or {}))
        self.allocated += result.nbytes if "empty" in func._opname else 0
        return result


# For sign and for wta. Edited ids add a launch to each stage that edits. A mass adds one, and so do the best words.
LAUNCHES = {
    "greedy": (12, 10),
    "truncated": (13, 10),
    "top_p alone": (13, 10),
    "untruncated": (12, 10),
    "edited": (15, 11),
    "log-probabilities": (14, 11),
    "beams": (14, 11),
    "whole rows": (18, 13),
    "given tokens": (13, None),
}


@pytest.mark.parametrize("method", ["sign", "wta"])
def test_a_step_reads_nothing_on_the_host_and_takes_a_fixed_number_of_launches(method, monkeypatch):
    head, mode = make_head(method), NoHostReads()
    layer = OutputLayer(head.layer.weight.to("meta"), head.layer.bias.to("meta"))
    follower = head._follower
    follower.layer, follower._stamp = layer, layer._stamp()
    follower._use(head.index.to("meta")._search(layer), layer._word_sums())
    monkeypatch.setattr("triton_lsh._head.missing_kernels", lambda device: "")
    hidden, offsets = queries(2, 3).to("meta"), torch.zeros(2, 3, device="meta")
    monkeypatch.setattr(
        triton.runtime.KernelInterface,
        "__getitem__",
        lambda kernel, grid: lambda *_, **__: mode.launches.append(kernel),
    )
    rows, words = hidden[0], torch.zeros((2, 3, 5), dtype=torch.int64, device="meta")
    seeds, each = Seeds(*words[:, :, 0]), offsets[0]
    paths = {
        "greedy": lambda: head.sample(rows, 0),
        "truncated": lambda: head.sample(rows, 0.7, each, 0.9, noise=seeds),
        "top_p alone": lambda: head.sample(rows, top_p=0.9, noise=seeds, certified=False),
        "untruncated": lambda: head.sample(rows),
        "edited": lambda: head.sample(
            rows, banned=words[0], bias=(words[0], rows[:, :5]), penalties=Penalties(words[0], 1.1)
        ),
        "log-probabilities": lambda: head.sample(rows, logprobs=3),
        "beams": lambda: head.top_k(hidden, 6, offsets),
        "whole rows": lambda: head.step(hidden, Query(6, 1e-4, whole_row=True), offsets, Edits(words, words, words)),
    }
    if method == "sign":
        paths["given tokens"] = lambda: head.logprobs(rows, seeds.seeds, each)
    with mode:
        for name, path in paths.items():
            mode.launches.clear()
            path()
            assert mode.launches.pop(0).__name__ == "check_kernel"
            assert len(mode.launches) == LAUNCHES[name][method == "wta"], (name, mode.launches)
        head.candidates(hidden, offsets)
        with pytest.raises(AssertionError, match="reads on the host"):
            hidden.sum().item()


@pytest.mark.parametrize(
    "settings",
    [
        {"temperature": 0},
        {"top_p": 0.9, "logprobs": 5},
        {"top_k": 50, "top_p": 0.9, "penalties": Penalties(empty(1, 300, dtype=torch.int64), 1.1)},
    ],
    ids=["greedy", "the mass", "edited"],
)
def test_scratch_does_not_grow_with_the_rows(settings, monkeypatch):
    """For 4,096 rows, stock's logits alone take 3.7 GB."""
    monkeypatch.setattr(triton.runtime.KernelInterface, "__getitem__", lambda kernel, grid: lambda *_, **__: None)
    rows, vocabulary, mode = 4096, 151936, NoHostReads()
    head, layout = meta_head(vocabulary, 1024, torch.bfloat16)
    hidden, seeds = head.weight[:rows], Seeds(*torch.empty((2, rows), dtype=torch.int64, device="meta"))
    request = draw_request(hidden, Shapes(rows=rows), vocabulary, True, **settings, noise=seeds)
    search, allocated = SignSearch(OutputLayer(head.weight), layout, 1), []

    def step(*args):
        mode.allocated = 0
        found = SignSearch.step(search, *args)
        allocated.append(mode.allocated)
        return found

    search.step = step
    with mode:
        search.run(hidden[:, None], request)
    assert 0.3e9 < max(allocated) < 1.2e9


@pytest.mark.parametrize("method", ["sign", "wta"])
def test_a_step_compiles_as_one_graph(method):
    head, hidden = make_head(method), queries(2, 3)
    compiled = torch.compile(lambda hidden: head.top_k(hidden, 6), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(tuple(compiled(hidden)), tuple(head.top_k(hidden, 6)))


@needs_cuda
@pytest.mark.parametrize("method", ["sign", "wta"])
def test_a_captured_step_replays_on_new_states(method):
    head, hidden = make_head(method, "cuda"), queries(2, 3).cuda()
    head.top_k(hidden, 6)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured = head.top_k(hidden, 6)
    scored = []
    for states in (queries(4, 3)[2:], torch.randn(2, 3, 72) * torch.nan, queries(2, 3)):
        hidden.copy_(states)
        graph.replay()
        torch.testing.assert_close(tuple(captured), tuple(head.top_k(hidden, 6)), equal_nan=True)
        scored.append(captured.scored.min().item())
    # The same graph has to score every word for the second states, and few for the others.
    assert method == "wta" or scored[1] == 1668 > max(scored[0], scored[2])


@needs_cuda
def test_a_captured_draw_replays_on_new_states_and_settings():
    head, hidden = make_head("sign", "cuda"), queries(6, 1)[:, 0].cuda()
    temperature, seeds = torch.rand(6, device="cuda"), Seeds(*torch.randint(99, (2, 6), device="cuda"))

    def draw():
        return head.sample(hidden, temperature, 50, 0.9, noise=seeds, logprobs=2)

    draw()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured = draw()
    for change in (hidden.neg_, temperature.zero_, seeds.positions.neg_):
        change()
        graph.replay()
        torch.testing.assert_close(tuple(captured), tuple(draw()))


@needs_cuda
@pytest.mark.racing
@pytest.mark.parametrize("slow_on", ["the host", "the device"])
def test_a_graph_ignores_the_hosts_time_when_it_chooses_between_hashing_and_the_dense_product(slow_on, monkeypatch):
    head, hidden = make_head("sign", "cuda"), queries(6, 1)[:, 0].cuda()

    def slow_down(owner, name, on_host, on_device):
        """Both delays are shorter than the device's head start."""
        step = getattr(owner, name)

        def slowed(*args):
            time.sleep(0.001 * on_host)
            torch.cuda._sleep(400_000 * on_device)
            return step(*args)

        monkeypatch.setattr(owner, name, slowed)

    slow_down(head._follower.search, "run", True, slow_on == "the device")
    slow_down(_race, "dense_step", False, slow_on == "the host")
    assert head.sample(hidden, 0).scored.min() == 1668
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured = head.sample(hidden, 0)
    graph.replay()
    assert (captured.scored.max() < 1668) == (slow_on == "the host")


@needs_cuda
def test_offsets_beyond_32_bits():
    if torch.cuda.mem_get_info()[0] < 6 * 2**30:
        pytest.skip("needs 6 GiB of free GPU memory")
    weight = torch.zeros((262145, 8192), dtype=torch.float16, device="cuda")
    weight[-1] = 1
    assert triton_lsh.ops.rescore(weight[None, -1:], weight, torch.tensor([[262144]], device="cuda")).item() == 8192

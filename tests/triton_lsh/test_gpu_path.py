import os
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
from triton_lsh.ops._registry import OPERATIONS

from .heads import queries, sign_index, synthetic

triton = pytest.importorskip("triton")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")


def make_head(method, device="cpu"):
    weight, bias, states = synthetic()
    index = sign_index() if method == "sign" else WTAIndex.build(weight, states, bias, WTASettings(bands=40))
    return LSHHead(weight.to(device), index, bias.to(device))


@pytest.mark.slow
def test_every_kernel_compiles_for_every_target_within_its_limits():
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    result = subprocess.run(
        [sys.executable, "-m", "tests.triton_lsh.machine_code"], env=environment, capture_output=True, text=True
    )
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
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("method", ["sign", "wta"])
def test_a_step_reads_nothing_on_the_host_and_takes_four_launches(method, monkeypatch):
    head, mode = make_head(method), NoHostReads()
    layer = OutputLayer(head.layer.weight.to("meta"), head.layer.bias.to("meta"))
    head.layer, head._search = layer, head.index._bound_on("meta")._search(layer)
    monkeypatch.setattr("triton_lsh.sampling._race.has_kernels", lambda device: True)
    hidden, offsets = queries(2, 3).to("meta"), torch.zeros(2, 3, device="meta")
    monkeypatch.setattr(
        triton.runtime.KernelInterface,
        "__getitem__",
        lambda kernel, grid: lambda *_, **__: mode.launches.append(kernel),
    )
    with mode:
        assert head.top_k(hidden, 6, offsets).words.shape == (2, 6)
        step = list(mode.launches)
        head.candidates(hidden, offsets)
        words = torch.zeros((2, 3, 5), dtype=torch.int64, device="meta")
        head.step(hidden, Query(6, 1e-4, whole_row=True), offsets, Edits(words, words, words))
        mode.launches.clear()
        head.sample(hidden[0], 0.7, offsets[0], 0.9, noise=Seeds(*words[:, :, 0]))
        assert method == "wta" or len(mode.launches) == 5
        head.sample(hidden[0], logprobs=3, banned=words[0], penalties=Penalties(words[0], 1.1))
        with pytest.raises(AssertionError, match="reads on the host"):
            hidden.sum().item()
    assert len(step) == 4, step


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

    def slowed(function, delay):
        return lambda *args: delay() or function(*args)

    # Both delays are shorter than the device's head start.
    on_host, on_device = (lambda: time.sleep(0.001)), (lambda: torch.cuda._sleep(400_000))
    monkeypatch.setattr(head._search, "draw", slowed(head._search.draw, on_host))
    owner, name = (OutputLayer, "full") if slow_on == "the host" else (head._search, "draw")
    monkeypatch.setattr(owner, name, slowed(getattr(owner, name), on_device))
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

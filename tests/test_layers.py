"""Imports point one way, between the packages and inside each."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each package's files and folders, from the top. One may import only those that come after it.
LAYERS = {
    "hf_integration": """__main__ cli __init__ checking _processor _attach _entry loops _attachment calibration steps
        processors model _dispatch _progress _stats _mask_only _private _reasons""",
    "triton_lsh": """vllm __init__ _sharded _linear _head sampling sign wta indexes _step _composed_layer
        _composed_weight _output_layer _query ops _cpu _gpu contract _compiling _precision""",
}
ORDER = [f"{package}.{part}" for package, parts in LAYERS.items() for part in parts.split()]


def file_of(name):
    """The module's path from the root, with `__init__` for a package. None if it is not one of ours."""
    path = ROOT.joinpath(*name.split("."))
    return f"{name}.__init__" if path.is_dir() else name if path.with_suffix(".py").exists() else None


@pytest.fixture(scope="module")
def imports():
    """For each of our modules, those of ours that it imports, inside functions too."""
    found = {}
    for path in (path for package in LAYERS for path in (ROOT / package).rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {file_of(alias.name) for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                names |= {file_of(f"{base}.{alias.name}") or file_of(base) for alias in node.names}
        found[".".join(parts)] = names - {None}
    return found


def test_no_import_runs_back_up(imports):
    def depth(module):
        return ORDER.index(".".join(module.split(".")[:2]))

    assert not [(module, name) for module, names in imports.items() for name in names if depth(name) < depth(module)]
    assert "triton_lsh._step" in imports["triton_lsh._head"]


def test_no_files_import_each_other_in_a_circle(imports):
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)

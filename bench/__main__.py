"""Run the benchmarks, and write JSON, tables and plots."""

import argparse
import importlib
import os
import sys
import time
from pathlib import Path

# Each suite is the function of its name in this module. They are imported late, because --avx2 must come first.
SUITES = {
    "sampler": "sampler",
    "logprobs": "sampler",
    "many_rows": "many_rows",
    "rollouts": "many_rows",
    "beams": "beams",
    "batching": "serving",
    "drafts": "drafts",
    "draft_heads": "drafts",
    "server": "serving",
    "kernels": "kernels",
    "head": "head",
    "half": "half",
    "modes": "modes",
    "outside_body": "modes",
    "compiled": "modes",
    "ways_in": "modes",
    "quantised": "quantised",
    "speed": "speed",
    "batches": "speed",
    "engines": "engines",
    "agreement": "agreement",
    "sampling": "agreement",
    "half_beams": "agreement",
    "recall": "recall",
    "paper": "paper",
    "tradeoff": "paper",
    "stages": "stages",
    "scaling": "scaling",
    "startup": "startup",
    "memory": "memory",
    "gpu": "gpu",
}
_NEED_DATA = ("recall", "tradeoff", "draft_heads")
# What `manual` stands for: the suites whose tables and plots the manual shows.
_MANUAL = (
    "sampler",
    "logprobs",
    "many_rows",
    "rollouts",
    "modes",
    "compiled",
    "quantised",
    "beams",
    "batching",
    "drafts",
    "paper",
    "tradeoff",
    "stages",
    "engines",
)
_AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+f16c",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "FBGEMM_ENABLE_INSTRUCTIONS": "AVX2",
    "FAISS_SIMD_LEVEL": "AVX2",
    "CT2_FORCE_CPU_ISA": "AVX2",
}


def _arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"manual, {', '.join(SUITES)}; default: all but gpu")
    parser.add_argument("--publish", action="store_true", help="then copy the tables and plots in --out to the manual")
    parser.add_argument("--quick", action="store_true", help="one model and small sizes; needs no data folder")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="default: ../shared/data, unless --quick")
    parser.add_argument("--out", type=Path, default=Path("bench-results"), metavar="FOLDER")
    parser.add_argument("--device", help="default: cpu, or cuda for the gpu suite")
    parser.add_argument(
        "--dtype", choices=["float32", "float16", "bfloat16"], help="default: float32, or bfloat16 for gpu"
    )
    parser.add_argument("--lines", type=int, metavar="N", help="use only the first N reporting lines")
    parser.add_argument("--model", help="a name or folder, in place of each suite's usual models")
    parser.add_argument("--avx2", action="store_true", help="keep every contender from using AVX-512 and VNNI")
    args = parser.parse_args(argv)
    args.suites = [name for given in args.suites for name in (_MANUAL if given == "manual" else [given])]
    if args.publish and (args.quick or args.lines or args.model):
        parser.error("--publish takes whole runs only, without --quick, --lines or --model")
    if unknown := [name for name in args.suites if name not in SUITES]:
        parser.error(f"there is no suite {unknown[0]!r}; choose from {', '.join(SUITES)}")
    for_gpu = args.suites == ["gpu"]
    args.device = args.device or ("cuda" if for_gpu else "cpu")
    args.dtype = args.dtype or ("bfloat16" if for_gpu else "float32")
    if args.data is None and not args.quick and not for_gpu:
        args.data = Path("../shared/data")
    if args.data is not None and not (args.data / "ntrex" / "en.txt").is_file():
        parser.error(f"{args.data} has no ntrex/en.txt: pass --data FOLDER (see docs/benchmarks.md), or --quick")
    args.suites = args.suites or [name for name in SUITES if name != "gpu" and (args.data or name not in _NEED_DATA)]
    return args


def main(argv: list[str] | None = None) -> int:
    args = _arguments(argv)
    if args.avx2:
        os.environ.update(_AVX2)
    import torch
    import transformers

    from .shared import data, harness, manual, report

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        print("torch finds no CUDA device here", file=sys.stderr)
        return 1
    run = harness.Run(
        data.Data(args.data, args.lines), args.out, args.device, getattr(torch, args.dtype), args.model, args.quick
    )
    machine = harness.machine(run)
    failed = 0
    printed = [report.describe(machine)]
    print(printed[0], flush=True)
    for name in args.suites:
        start = time.perf_counter()
        try:
            with torch.no_grad():
                for table in getattr(importlib.import_module(f"bench.suites.{SUITES[name]}"), name)(run):
                    markdown = report.save(table, machine, args.out, "-avx2" * args.avx2)
                    if table.is_whole:
                        printed.append(markdown)
                        print(f"\n{markdown}", flush=True)
                        failed += any("FAILED" in row for row in table.rows)
        except (OSError, ValueError, RuntimeError) as error:
            failed += 1
            print(f"{name} failed: {error}", file=sys.stderr)
        print(f"{name} took {time.perf_counter() - start:.0f} s", file=sys.stderr)
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "report.md").write_text("\n\n".join(printed), encoding="utf-8")
    print(f"all of this is in {args.out / 'report.md'}", file=sys.stderr)
    if args.publish and not failed:
        manual.publish(args.out, Path(__file__).parents[1])
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())

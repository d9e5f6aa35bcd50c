"""Run the benchmarks, and write JSON, tables and plots."""

import argparse
import importlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

# For each command: its tables, and the module in `suites` that has the function of each one's name.
# They are imported late, because --avx2 must come first.
COMMANDS = {
    "sampler": {"sampler": "sampler", "logprobs": "sampler"},
    "generate": {
        "many-rows": "many_rows",
        "rollouts": "many_rows",
        "modes": "modes",
        "compiled": "modes",
        "engines": "engines",
    },
    "serving": {"batching": "serving", "drafts": "drafts"},
    "quality": {"agreement": "agreement"},
    "paper": {
        "paper-methods": "paper",
        "paper-beams": "paper",
        "paper-settings": "paper",
        "stages": "stages",
        "sharing": "stages",
        "tradeoff": "paper",
    },
    "kernels": {"kernels": "kernels"},
    "gpu": {"gpu": "gpu"},
}
_NEEDS_DATA = "tradeoff"
_AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+f16c",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "FBGEMM_ENABLE_INSTRUCTIONS": "AVX2",
    "CT2_FORCE_CPU_ISA": "AVX2",
}


def _arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("command", choices=COMMANDS)
    listing = "; ".join(f"{command}: {', '.join(tables)}" for command, tables in COMMANDS.items())
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"default: all of the command's. {listing}")
    parser.add_argument("--publish", action="store_true", help="then copy the tables and plots in --out to the manual")
    parser.add_argument("--quick", action="store_true", help="one model and small sizes; needs no data folder")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="default: ../shared/data, unless --quick")
    parser.add_argument("--out", type=Path, default=Path("bench-results"), metavar="FOLDER")
    parser.add_argument("--device", help="default: cpu, or cuda for gpu")
    parser.add_argument(
        "--dtype", choices=["float32", "float16", "bfloat16"], help="default: float32, or bfloat16 for gpu"
    )
    parser.add_argument("--lines", type=int, metavar="N", help="use only the first N reporting lines")
    parser.add_argument("--model", help="a name or folder, in place of each table's usual models")
    parser.add_argument("--avx2", action="store_true", help="keep every contender from using AVX-512 and VNNI")
    args = parser.parse_args(argv)
    if args.publish and (args.quick or args.lines or args.model):
        parser.error("--publish takes whole runs only, without --quick, --lines or --model")
    known = COMMANDS[args.command]
    if unknown := [name for name in args.tables if name not in known]:
        parser.error(f"{args.command} has no table {unknown[0]!r}; choose from {', '.join(known)}")
    for_gpu = args.command == "gpu"
    args.device = args.device or ("cuda" if for_gpu else "cpu")
    args.dtype = args.dtype or ("bfloat16" if for_gpu else "float32")
    if args.data is None and not args.quick and not for_gpu:
        args.data = Path("../shared/data")
    if args.data is not None and not (args.data / "ntrex" / "en.txt").is_file():
        parser.error(f"{args.data} has no ntrex/en.txt: pass --data FOLDER (see docs/benchmarks.md), or --quick")
    args.tables = args.tables or [name for name in known if args.data or name != _NEEDS_DATA]
    return args


def maker_of(command: str, table: str) -> Callable[..., Iterator[Any]]:
    module = importlib.import_module(f"bench.suites.{COMMANDS[command][table]}")
    return getattr(module, table.replace("-", "_"))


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
    for name in args.tables:
        start = time.perf_counter()
        try:
            with torch.no_grad():
                for table in maker_of(args.command, name)(run):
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

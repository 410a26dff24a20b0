"""Solve a folder of MPS + AUX instances, beside the published optima and times of MibS.

Those are read from the folder's `optima.json`, if it has one: for each instance's name, its
`optimum` and its `mibs_seconds`.
"""

import argparse
import json
from pathlib import Path

import jax
from speed import table_row, timed

import bleaq_jax as bq

TIME_OUT = 3600  # of the published runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seconds", type=float, default=60, help="for each (default: 60)")
    args = parser.parse_args()
    paths = sorted([*args.folder.glob("*.mps"), *args.folder.glob("*.mps.gz")])
    if not paths:
        parser.error(f"{args.folder} holds no MPS file")
    jax.config.update("jax_enable_x64", True)
    index = args.folder / "optima.json"
    published = json.loads(index.read_text("utf-8")) if index.exists() else {}
    heads = "Instance", "Size", "Optimum", "Our F", "Our bound", "Our time (s)", "MibS's time (s)"
    print(table_row(*heads))
    print(table_row("---", *["---:"] * 6))
    proved = 0
    for path in paths:
        name = path.name.removesuffix(".gz").removesuffix(".mps")
        known, budget = published.get(name, {}), bq.Budget(seconds=args.seconds)
        result, seconds = timed(bq.solve, bq.read_mps(path), budget=budget)
        proved += result.optima.gain_left == 0
        best, theirs = known.get("optimum"), known.get("mibs_seconds", "")
        cells = (
            f"{result.xu.size}+{result.xl.size}",
            "" if best is None else f"{best:.7g}",
            f"{result.upper_value:.7g}" if result.verified else "none",
            f"{result.optima.bound:.7g}",
            f"{seconds:.1f}",
            f"over {TIME_OUT}" if theirs == TIME_OUT else str(theirs),
        )
        print(table_row(name, *cells), flush=True)
    print(f"\n{proved} of {len(paths)} proved. Our times include compiling.")
    if published:
        print("MibS's times are published ones, from another machine.")


if __name__ == "__main__":
    main()

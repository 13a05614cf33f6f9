"""Run one experiment, or all. Each is a module of this folder with a function `run(quick)`."""

import argparse
import importlib
import subprocess
import sys
import time
from pathlib import Path

NAMES = sorted(p.stem for p in Path(__file__).parent.glob("[a-z]*.py") if "\ndef run(" in p.read_text("utf-8"))


def run_all(quick: bool) -> list[str]:
    """Each in a process of its own, so that none inherits compiled code or memory. Return those that failed."""
    failed = []
    for name in NAMES:
        print(f"\n== {name}", flush=True)
        began = time.perf_counter()
        command = [sys.executable, "-m", "experiments", name, *["--quick"] * quick]
        failed += [name] * bool(subprocess.run(command, cwd=Path(__file__).parents[1]).returncode)
        print(f"== {name} {'failed' if name in failed else 'ran'} in {time.perf_counter() - began:.0f} s", flush=True)
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("name", choices=[*NAMES, "all"])
    parser.add_argument("--quick", action="store_true", help="a small run that only shows it works")
    arguments = parser.parse_args()
    if arguments.name != "all":
        importlib.import_module(f"experiments.{arguments.name}").run(arguments.quick)
    elif failures := run_all(arguments.quick):
        sys.exit(f"These failed: {', '.join(failures)}.")

"""Run one experiment. Each is a module of this folder with a function `run(quick)`."""

import argparse
import importlib
from pathlib import Path

NAMES = sorted(p.stem for p in Path(__file__).parent.glob("[a-z]*.py") if "\ndef run(" in p.read_text("utf-8"))

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("name", choices=NAMES)
    parser.add_argument("--quick", action="store_true", help="a small run that only shows it works")
    arguments = parser.parse_args()
    importlib.import_module(f"experiments.{arguments.name}").run(arguments.quick)

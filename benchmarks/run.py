"""Run the named benchmarks, or all of them, and print Markdown tables."""

import argparse
import importlib

NAMES = ["bcc", "rbc", "scale", "cross_check", "bosc", "nonparametric"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(NAMES)}; or a part, as bosc.yeast"
    )
    for name in parser.parse_args().names or NAMES:
        module, _, part = name.partition(".")
        getattr(importlib.import_module(module), part or "main")()

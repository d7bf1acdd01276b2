"""Run the named benchmarks, or all of them, and print Markdown tables."""

import argparse
import importlib

NAMES = [
    "clusters",
    "own_models",
    "ratings",
    "blocks",
    "bcc",
    "perplexity",
    "rbc",
    "scale",
    "cross_check",
    "bosc",
]
NAMES += ["nonparametric", "consensus", "costs", "sizes"]
NAMES += ["calibration", "bcc_mixing"]
NAMES += ["mixing", "mondrian", "reading", "ordinary_tables", "real_tables", "devices"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(NAMES)}; a part, as bosc.yeast; or quick"
    )
    for name in parser.parse_args().names or NAMES:
        module, _, part = name.partition(".")
        getattr(importlib.import_module(module), part or "main")()

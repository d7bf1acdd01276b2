"""Run the named benchmarks, or all of them, and print Markdown tables."""

import argparse
import importlib

NAMES = ["bcc", "rbc", "scale", "cross_check"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}")
    for name in parser.parse_args().names or NAMES:
        importlib.import_module(name).main()

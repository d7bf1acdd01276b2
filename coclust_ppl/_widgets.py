"""NumPyro imports ``tqdm.auto``, which warns in a notebook without widgets. Our bars need none."""

import importlib
import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")
    importlib.import_module("tqdm.auto")

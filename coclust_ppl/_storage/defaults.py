"""What a file means by the keys that were added after it was written."""

from typing import Any

Record = dict[str, Any]

DATA = {"coding": None, "reason": "", "features": None, "columns": None}
DATA |= {"outliers": None, "pairs": None}
POSTERIOR = {"consensus": None, "single": False, "raw": None}
ARGUMENTS = {"CustomModel": {"kernels": None, "arguments": None, "entry_features": None}}
# By model and method, the options with which a run went before there was a choice.
_BLOCKED = {"sampler": "blocked", "truncation": None}
OPTIONS = {
    ("BCC", "gibbs"): {"leapfrog_steps": 0},
    ("RBC", "gibbs"): {"leapfrog_steps": 0},
    ("DPCC", "gibbs"): _BLOCKED,
    ("DPCCE", "gibbs"): _BLOCKED | {"predictive": "paper"},
    ("DPCCE", "mcmc"): {"predictive": "paper"},
    ("MPCCE", "rjmcmc"): {"predictive": "paper"},
    ("MPCCE", "mcmc"): {"predictive": "paper"},
}


def fill(record: Record) -> None:
    """Give a record of any release the keys of the latest."""
    model, samples = record["model"], record.get("samples") or {}
    parts: list[tuple[Any, Any]] = [
        (record, {"log_joint": None, "cut": None}),
        (record["data"], DATA),
        (samples.get("data"), DATA),
        (record.get("posterior"), POSTERIOR),
        (samples.get("draws"), POSTERIOR),
        (model["arguments"], ARGUMENTS.get(model["name"], {})),
    ]
    if resume := record.get("resume"):
        parts.append((resume["used"], OPTIONS.get((model["name"], resume["method"]), {})))
    for family in (record["family"], model["arguments"].get("family")):
        if isinstance(family, dict) and family["name"] == "gaussian" and not family["own"]:
            parts.append((family["settings"], {"standardize": None}))
    for part, defaults in parts:
        if part is not None:
            part.update(defaults | part)

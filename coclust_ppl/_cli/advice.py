"""The library's messages, with commands and flags where they name Python's calls and arguments."""

import ast
import re
import shlex
from collections.abc import Callable

from coclust_ppl._cli.arguments import READ_OPTIONS
from coclust_ppl._cli.models import FLAGS, MODELS

_ITEM = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*"|True|False|-?[0-9]+(?:\.[0-9]+)?"""
_LITERAL = rf"{_ITEM}|[\[(](?:(?:{_ITEM})(?:, )?)+[\])]"
_FLAGS = {name: flag for flag, names in FLAGS.items() for name in names if len(names) == 1}
_FLAGS |= {name: name for name in (*READ_OPTIONS, "family", "method", "steps", "chains", "shift")}
_FLAGS |= {name: name.replace("_", "-") for name in ("standardize", "degree_corrected")}
_MODEL_NAMES = {kind.__name__: name for name, kind in MODELS.items()}
_MODEL = "|".join(sorted(_MODEL_NAMES, key=len, reverse=True))


def _flag(match: re.Match[str]) -> str:
    """``--keep totals`` for ``keep='totals'``. A name in quotes is passed over."""
    if not match["name"]:
        return match[0]
    flag = _FLAGS[match["name"]]
    if not match["value"]:
        return f"--{flag}"
    value = ast.literal_eval(match["value"])
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    words = list(map(str, value if isinstance(value, list | tuple) else [value]))
    if flag == "pairs":
        return f"--pairs {shlex.join(words)}"
    # A word that starts with a dash would be taken for a flag.
    return " ".join(
        f"--{flag}{'=' if word[:1] == '-' else ' '}{shlex.quote(word)}" for word in words
    )


def _family(match: re.Match[str]) -> str:
    name = re.sub("(?<=[a-z])(?=[A-Z])", "-", match[1]).lower()
    return f"--family {name} {match[2]}".rstrip()


def _models(match: re.Match[str]) -> str:
    names = re.sub(_MODEL, lambda name: _MODEL_NAMES[name[0]], match[2])
    return f"{match[1]}--model {names}"


# In order.
_RULES: tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...] = (
    (r" to read or to Matrix\.from_entries", ""),
    (r"frame\.drop\(columns=.*?\), or for a file with ", ""),
    (r"move names to the index with frame\.set_index\((.*?)\)\.", r"pass layout='wide' row=\1."),
    (r"(?:use )?Matrix\.from_sparse\(x, (absent='\w+')\)", r"pass \1"),
    (r"fit\.resume\(([0-9]+)\)", r"`coclust resume FIT --steps \1`"),
    (r"fit\.resume\(steps\)", "`coclust resume FIT --steps N`"),
    (r"fit\.(resume|diagnose|check|impute|markers)\b(?:\(\))?", r"`coclust \1 FIT`"),
    (r"fit\.extend\b(?:\(\))?", "`coclust assign FIT FILE`"),
    (r"high fit\.stability\(\)", "high stability in row_stability.csv and col_stability.csv"),
    (r"fit\.stability\b(?:\(\))?", "row_stability.csv and col_stability.csv"),
    (r"fit\.trace\b", "trace.csv"),
    (r"(?:cc\.)?families\.ByColumn\b", "--column-family"),
    (r"(?:family=)?(?:cc\.)?families\.(\w+)\(((?:\w+=True)?)\)", _family),
    (r"families\.Categorical\(levels=\.\.\.\) .*?, or another family", "another family="),
    (r"\ba NegativeBinomial with another dispersion=", "another family="),
    (r"a (?:smaller|small) split\(\)", "a smaller --holdout"),
    (rf"((?:\b[Uu]se|\b[Tt]ry|clusters, or|with) )((?:(?:{_MODEL})\b(?:, | or )?)+)", _models),
    (r"\bn_(row|col)_clusters=(?=[0-9]+ [a-z])", lambda match: f"--clusters {match[1].upper()}S="),
    (r"(?<![\w(])(?<!, )((?:max|min)_\w+|target_accept|leapfrog_steps|sampler)=", r"--option \1="),
    # A model's own repr, such as BCC(family='auto'), is no advice.
    (
        rf"(?<!\w)(?:{_ITEM})|\b[A-Z]\w+\(.*\)"
        rf"|(?<![\w-])(?P<name>{'|'.join(_FLAGS)})=(?P<value>{_LITERAL})?",
        _flag,
    ),
)


def as_commands(text: str) -> str:
    """The text, for a user of the command line."""
    for pattern, replacement in _RULES:
        text = re.sub(pattern, replacement, text)
    return text

"""Numba's interpreter of scalar programs, applied to many blocks at once. This imports Numba.

A family's log marginal is data to it, so no family forces a compilation.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from coclust_ppl.inference.core.loops import compiled

# JAX's elementwise primitives, by instruction number. The last two instructions are our own.
PRIMITIVES = ["add", "sub", "mul", "div", "log", "lgamma", "log1p", "exp", "expm1", "pow", "max"]
PRIMITIVES += ["min", "lt", "le", "eq", "floor", "erf", "erfc", "tanh"]
ADD, SUB, MUL, DIV, LOG, LGAMMA, LOG1P, EXP, EXPM1, POW, MAX, MIN = range(12)
LT, LE, EQ, FLOOR, ERF, ERFC, TANH, SELECT, TABLE = range(12, 21)

# Numba counts references to a function's arrays, slowly, unless no call in it can raise. So what
# the inner loops call is inlined.
inlined = functools.partial(compiled, forceinline=True)


class Marginal(NamedTuple):
    """A program over registers: first the statistics, then ``constants``, then one per instruction.

    An instruction is its number and three operands, and the last one's result is the answer.
    """

    code: Int[np.ndarray, "instructions 4"]
    constants: Float[np.ndarray, " constants"]
    tables: Float[np.ndarray, "tables length"]
    n_stats: int

    @staticmethod
    def of_tables(tables: Float[np.ndarray, "tables length"], n_stats: int) -> "Marginal":
        """One with no code, which stands for a sum of look-ups."""
        return Marginal(np.zeros((0, 4), np.int64), np.zeros(0), tables, n_stats)

    def __call__(self, stats: Float[np.ndarray, "blocks stats"]) -> Float[np.ndarray, " blocks"]:
        registers = workspace(self, len(stats))
        registers[: self.n_stats] = stats.T
        evaluate(self.code, self.tables, registers, len(stats))
        return registers[-1].copy()


def chained(each: list[Marginal]) -> tuple[Marginal, Int[np.ndarray, "programs 4"]]:
    """Programs that share registers, of which a span of the code runs one.

    The table has each one's first statistic if theirs are end to end, their number, and its span.
    """
    n_stats, length = max(x.n_stats for x in each), max(x.tables.shape[1] for x in each)
    constants = np.concatenate([x.constants for x in each])
    tables: list[np.ndarray] = []
    codes: list[np.ndarray] = []
    size, first = n_stats + len(constants) + sum(len(x.code) for x in each), n_stats
    layout = np.zeros((len(each), 4), np.int64)
    for x, line in zip(each, layout, strict=True):
        moved = np.r_[: x.n_stats, first : first + len(x.constants), size - len(x.code) : size]
        code, looks_up = x.code.copy(), x.code[:, 0] == TABLE
        code[:, 1:] = moved.take(x.code[:, 1:], mode="clip")
        code[looks_up, 2] = x.code[looks_up, 2] + len(tables)
        tables += [*np.pad(x.tables, ((0, 0), (0, length - x.tables.shape[1])))]
        done, first = sum(map(len, codes)), first + len(x.constants)
        line[:] = layout[:, 1].sum(), x.n_stats, done, done + len(code)
        codes.append(code)
    return Marginal(np.vstack(codes), constants, np.reshape(tables, (-1, length)), n_stats), layout


@compiled
def workspace(marginal: Marginal, width: int) -> Float[np.ndarray, "registers width"]:
    """Registers for up to ``width`` blocks. The caller writes statistics into the first rows."""
    first = marginal.n_stats
    registers = np.empty((first + len(marginal.constants) + len(marginal.code), width))
    for i in range(len(marginal.constants)):
        for j in range(width):
            registers[first + i, j] = marginal.constants[i]
    return registers


@inlined
def evaluate(
    code: Int[np.ndarray, "instructions 4"],
    tables: Float[np.ndarray, "tables length"],
    r: Float[np.ndarray, "registers width"],
    n: int,
) -> None:
    """Write the log marginals of the first ``n`` blocks in the registers into the last one."""
    for i in range(len(code)):
        op, a, b, c, to = code[i, 0], code[i, 1], code[i, 2], code[i, 3], len(r) - len(code) + i
        if op == ADD:
            for j in range(n):
                r[to, j] = r[a, j] + r[b, j]
        elif op == SUB:
            for j in range(n):
                r[to, j] = r[a, j] - r[b, j]
        elif op == MUL:
            for j in range(n):
                r[to, j] = r[a, j] * r[b, j]
        elif op == DIV:
            for j in range(n):
                r[to, j] = r[a, j] / r[b, j]
        elif op == LOG:
            for j in range(n):
                r[to, j] = math.log(r[a, j])
        elif op == TABLE:
            for j in range(n):
                r[to, j] = tables[b, np.uint32(np.int32(r[a, j]))]
        else:
            for j in range(n):
                r[to, j] = _scalar(op, r[a, j], r[b, j], r[c, j])


@inlined
def _scalar(op: int, x: float, y: float, z: float) -> float:
    if op == LGAMMA:
        if x < 12:
            return math.lgamma(x)
        # Stirling's series, good to 1e-13 here and several times quicker.
        u = 1 / (x * x)
        tail = (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u / 1680))) / x
        return (x - 0.5) * math.log(x) - x + 0.5 * math.log(2 * math.pi) + tail
    if op <= POW:
        return (
            math.log1p(x)
            if op == LOG1P
            else math.exp(x)
            if op == EXP
            else math.expm1(x)
            if op == EXPM1
            else x**y
        )
    if op <= MIN:
        return max(x, y) if op == MAX else min(x, y)
    if op <= EQ:
        return 1.0 if (x < y if op == LT else x <= y if op == LE else x == y) else 0.0
    if op == SELECT:
        return z if x else y
    return (
        np.floor(x)
        if op == FLOOR
        else math.erf(x)
        if op == ERF
        else math.erfc(x)
        if op == ERFC
        else math.tanh(x)
    )

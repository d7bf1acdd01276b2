"""Any family's log marginal likelihood, for loops in Numba. Importing this imports Numba.

Families are written in JAX. ``log_marginal`` is traced for one block and flattened into scalar
instructions, which an interpreter applies to many blocks at once. So no family forces a
compilation, and Numba's code stays on disk. Functions of one whole-number statistic are tabulated.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln

from coclust_ppl.inference.core.loops import compiled
from coclust_ppl.models.families import Family
from coclust_ppl.models.families.discrete import Levelled
from coclust_ppl.models.families.special import digamma

# JAX's elementwise primitives, by instruction number. The last two instructions are our own.
PRIMITIVES = ["add", "sub", "mul", "div", "log", "lgamma", "log1p", "exp", "expm1", "pow", "max"]
PRIMITIVES += ["min", "lt", "le", "eq", "floor", "erf", "erfc", "tanh"]
ADD, SUB, MUL, DIV, LOG, LGAMMA, LOG1P, EXP, EXPM1, POW, MAX, MIN = range(12)
LT, LE, EQ, FLOOR, ERF, ERFC, TANH, SELECT, TABLE = range(12, 21)
# These only rearrange their first operand, or with JOINING all of them.
MOVING = {"slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev", "split", "unstack"}
MOVING |= {"dynamic_slice", "gather", "copy", "stop_gradient"}
JOINING = {"concatenate", "stack", "pad"}
LONGEST_TABLE = 1 << 20
# JAX would compile each of these to apply it to constants.
IN_NUMPY = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "log": np.log}


class Untranslatable(Exception):
    """The family's ``log_marginal`` uses an operation that the interpreter lacks."""


class Marginal(NamedTuple):
    """A program over registers: first the statistics, then ``constants``, then one per instruction.

    An instruction is its number and three operands, and the last one's result is the answer.
    """

    code: Int[np.ndarray, "instructions 4"]
    constants: Float[np.ndarray, " constants"]
    tables: Float[np.ndarray, "tables length"]
    n_stats: int

    @staticmethod
    def of(family: Family, stats: Float[np.ndarray, "entries stats"]) -> "Marginal":
        """For blocks whose statistics are sums of some of these."""
        program = _Program(n_stats := stats.shape[1])
        closed = jax.make_jaxpr(family.log_marginal)(np.zeros(n_stats))
        result = program.run(closed.jaxpr, closed.consts, [np.arange(n_stats)])[0].item()
        totals = stats.sum(0)
        whole = (stats == np.abs(np.rint(stats))).all(0) & (totals < LONGEST_TABLE)
        return program.finished(result, {int(s): int(totals[s]) for s in np.flatnonzero(whole)})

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


def flattened(function: Callable[[Any], Any], size: int) -> tuple[Marginal, Int[np.ndarray, " n"]]:
    """Any function from ``size`` numbers to a vector as a program, and its results' registers."""
    program, closed = _Program(size), jax.make_jaxpr(function)(np.zeros(size))
    with jax.core.eval_context():
        (results,) = program.run(closed.jaxpr, closed.consts, [np.arange(size)])
    # Copies are consecutive registers, and their sum makes every one needed.
    total = program._fold(ADD, program._emit(MUL, results, 1.0), [0]).item()
    whole = program._assembled(program.nodes, total, np.zeros((0, 1)))
    first = size + len(whole.constants) + len(whole.code) - (2 * len(results) - 1)
    return whole, first + np.arange(len(results))


def level_tables(prior: Any, most: int) -> Float[np.ndarray, "levels+1 most+1"]:
    """A Dirichlet-multinomial's log marginal as look-ups: each level's count, and their total."""
    shapes = np.append(prior, np.sum(prior))[:, None]
    return np.append(np.ones(len(prior)), -1)[:, None] * (
        gammaln(shapes + np.arange(most + 1)) - gammaln(shapes)
    )


def dirichlet_prior(family: Family) -> Float[np.ndarray, " levels"] | None:
    """The prior's counts, if the family's log marginal is a Dirichlet-multinomial's."""
    plain = isinstance(family, Levelled) and type(family).log_marginal is Levelled.log_marginal
    return np.asarray(family._prior) if plain else None  # type: ignore[attr-defined]


def unknown_operation(family: Family) -> str | None:
    """The first one in the family's ``log_marginal`` that the interpreter lacks."""
    try:
        if dirichlet_prior(family) is None:
            Marginal.of(family, np.full((1, family.n_statistics), 0.5))
    except Untranslatable as error:
        return str(error)
    return None


@compiled
def workspace(marginal: Marginal, width: int) -> Float[np.ndarray, "registers width"]:
    """Registers for up to ``width`` blocks. The caller writes statistics into the first rows."""
    first = marginal.n_stats
    registers = np.empty((first + len(marginal.constants) + len(marginal.code), width))
    for i in range(len(marginal.constants)):
        for j in range(width):
            registers[first + i, j] = marginal.constants[i]
    return registers


@compiled
def evaluate(
    code: Int[np.ndarray, "instructions 4"],
    tables: Float[np.ndarray, "tables length"],
    r: Float[np.ndarray, "registers width"],
    n: int,
) -> None:
    """Write the log marginals of the first ``n`` blocks in the registers into the last one.

    It must return no array: callers that do not count references would never free it.
    """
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
            _log(r[a], r[to], n)
        elif op == TABLE:
            for j in range(n):
                r[to, j] = tables[b, np.uint32(np.int32(r[a, j]))]
        else:
            for j in range(n):
                r[to, j] = _scalar(op, r[a, j], r[b, j], r[c, j])


@compiled
def _log(x: Float[np.ndarray, " width"], out: Float[np.ndarray, " width"], n: int) -> None:
    """Logarithms are most of the work, and unlike the C library's these vectorise."""
    usual = True
    for j in range(n):
        usual &= (x[j] > 1e-300) & (x[j] < 1e300)
        # x = m * 2 ** exponent, with m between the square roots of a half and of two.
        bits = np.float64(x[j]).view(np.int64)
        exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
        m = np.int64(bits - (exponent << 52)).view(np.float64)
        s = (m - 1) / (m + 1)
        u = s * s
        series = 1 / 11 + u * (1 / 13 + u * (1 / 15 + u * (1 / 17)))
        series = 1 + u * (1 / 3 + u * (1 / 5 + u * (1 / 7 + u * (1 / 9 + u * series))))
        out[j] = np.int32(exponent) * math.log(2.0) + 2 * s * series
    if not usual:
        for j in range(n):
            out[j] = math.log(x[j])


@compiled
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


class _Program:
    """Flattens a jaxpr. An array is held as the numbers of the nodes that give its elements."""

    def __init__(self, n_stats: int) -> None:
        self.n_stats = n_stats
        # A statistic is None, a constant a float, and an instruction a tuple.
        self.nodes: list[Any] = [None] * n_stats

    def run(self, jaxpr: Any, consts: Any, args: list[np.ndarray]) -> list[np.ndarray]:
        known = dict(
            zip(
                [*jaxpr.constvars, *jaxpr.invars],
                [*map(self._constant, consts), *args],
                strict=True,
            )
        )

        def read(var: Any) -> np.ndarray:
            # Only a literal has a value. Its class is in jax.extend, which may change.
            return self._constant(var.val) if hasattr(var, "val") else known[var]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(var) for var in equation.invars])
            known |= zip(equation.outvars, map(np.asarray, results), strict=True)
        return [read(var) for var in jaxpr.outvars]

    def finished(self, result: int, whole: dict[int, int]) -> Marginal:
        """With tables for the statistics that are ``whole`` numbers up to a most."""
        sources: list[set[int]] = []
        for i, node in enumerate(self.nodes):
            used = node[1:] if isinstance(node, tuple) else ()
            sources.append({i} if node is None else set().union(*(sources[x] for x in used)))
        nodes, length, tables = list(self.nodes), max(whole.values(), default=0) + 1, []
        counts = np.tile(np.arange(length, dtype=float)[:, None], self.n_stats)
        for i in self._needed(
            self.nodes, result, lambda i: len(sources[i]) == 1 and sources[i] <= whole.keys()
        ):
            if isinstance(nodes[i], tuple) and len(sources[i]) == 1 and sources[i] <= whole.keys():
                tables.append(self._assembled(self.nodes, i, np.zeros((0, 1)))(counts))
                nodes[i] = TABLE, *sources[i], len(tables) - 1
        return self._assembled(nodes, result, np.reshape(tables, (len(tables), length)))

    def _needed(self, nodes: list[Any], result: int, is_leaf: Callable[[int], bool]) -> list[int]:
        needed = {result}
        for i in range(result, -1, -1):
            if i in needed and isinstance(nodes[i], tuple) and not is_leaf(i):
                needed |= {*nodes[i][1:]}
        return sorted(needed)

    def _assembled(self, nodes: list[Any], result: int, tables: np.ndarray) -> Marginal:
        # The answer must be an instruction's.
        nodes = (
            [*nodes, (MAX, result, result)]
            if not isinstance(nodes[result], tuple)
            else nodes[: result + 1]
        )
        needed = self._needed(nodes, len(nodes) - 1, lambda i: nodes[i][0] == TABLE)
        constants, steps = (
            [i for i in needed if isinstance(nodes[i], kind)] for kind in (float, tuple)
        )
        register = {node: i for i, node in enumerate([*range(self.n_stats), *constants, *steps])}
        code = np.zeros((len(steps), 4), np.int64)
        for row, (op, *operands) in zip(code, (nodes[i] for i in steps), strict=True):
            row[: 1 + len(operands)] = (
                op,
                *(operands if op == TABLE else map(register.get, operands)),
            )
        return Marginal(code, np.array([nodes[i] for i in constants], float), tables, self.n_stats)

    def _constant(self, x: Any) -> np.ndarray:
        x = np.asarray(x, float)
        self.nodes += x.ravel().tolist()
        return len(self.nodes) - x.size + np.arange(x.size).reshape(x.shape)

    def _emit(self, op: int, *operands: Any) -> np.ndarray:
        """Elementwise. A float stands for a constant."""
        arrays = np.broadcast_arrays(
            *(self._constant(x) if isinstance(x, float) else x for x in operands)
        )
        self.nodes += [
            (op, *each) for each in zip(*(x.ravel().tolist() for x in arrays), strict=True)
        ]
        return len(self.nodes) - arrays[0].size + np.arange(arrays[0].size).reshape(arrays[0].shape)

    def _fold(self, op: int, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        x = np.moveaxis(x, axes, range(len(axes)))
        first, *rest = x.reshape(-1, *x.shape[len(axes) :])
        for term in rest:
            first = self._emit(op, first, term)
        return first

    def _values(self, x: np.ndarray, var: Any) -> np.ndarray | None:
        values = [self.nodes[i] for i in x.ravel()]
        return (
            np.reshape(values, x.shape).astype(var.aval.dtype)
            if all(isinstance(v, float) for v in values)
            else None
        )

    def _apply(self, equation: Any, x: list[np.ndarray]) -> Sequence[Any]:
        primitive, name, params, emit = (
            equation.primitive,
            equation.primitive.name,
            equation.params,
            self._emit,
        )
        if (
            inner := params.get("jaxpr")
            if name in ("jit", "pjit", "closed_call")
            else params.get("call_jaxpr")
        ):
            if inner.jaxpr.debug_info.func_name == "log_gamma" and len(x) == 1 and _is_ours(inner):
                known = self._values(x[0], equation.invars[0])
                return [emit(LGAMMA, x[0]) if known is None else self._constant(gammaln(known))]
            return self.run(inner.jaxpr, inner.consts, x)

        def bound(*operands: Any) -> list[Any]:
            results = primitive.bind(*operands, **params)
            return results if primitive.multiple_results else [results]

        values = [self._values(each, var) for each, var in zip(x, equation.invars, strict=True)]
        if name in MOVING | JOINING and (name in JOINING or all(v is not None for v in values[1:])):
            moved = x if name in JOINING else x[:1]
            return [
                np.asarray(y).astype(int)
                for y in bound(*(1.0 * y for y in moved), *values[len(moved) :])
            ]
        if all(v is not None for v in values):
            with np.errstate(all="ignore"):
                folded = [IN_NUMPY[name](*values)] if name in IN_NUMPY else bound(*values)
            return [self._constant(y) for y in folded]
        if name in PRIMITIVES and (name != "div" or equation.outvars[0].aval.dtype.kind == "f"):
            return [emit(PRIMITIVES.index(name), *x)]
        if name == "dot_general" and not params["dimension_numbers"][1][0]:
            ours, theirs = params["dimension_numbers"][0]
            left, right = (
                np.moveaxis(y, at, range(len(at))) for y, at in zip(x, (ours, theirs), strict=True)
            )
            left = left.reshape(left.shape + (1,) * (right.ndim - len(ours)))
            right = np.expand_dims(right, tuple(range(len(ours), x[0].ndim)))
            return [self._fold(ADD, emit(MUL, left, right), range(len(ours)))]
        others: dict[str, Callable[[], Any]] = {
            "convert_element_type": lambda: (
                x[0]
                if np.can_cast(equation.invars[0].aval.dtype, params["new_dtype"], "same_kind")
                else None
            ),
            "add_any": lambda: emit(ADD, *x),
            "digamma": lambda: self.run(jax.make_jaxpr(digamma)(1.0 * x[0]).jaxpr, [], x)[0],
            "reduce_and": lambda: self._fold(MIN, x[0], params["axes"]),
            "reduce_or": lambda: self._fold(MAX, x[0], params["axes"]),
            "neg": lambda: emit(MUL, x[0], -1.0),
            "abs": lambda: emit(MAX, x[0], emit(MUL, x[0], -1.0)),
            "sign": lambda: emit(SUB, emit(LT, 0.0, x[0]), emit(LT, x[0], 0.0)),
            "square": lambda: emit(MUL, x[0], x[0]),
            "sqrt": lambda: emit(POW, x[0], 0.5),
            "rsqrt": lambda: emit(POW, x[0], -0.5),
            "integer_pow": lambda: (
                emit(MUL, x[0], x[0]) if params["y"] == 2 else emit(POW, x[0], float(params["y"]))
            ),
            "logistic": lambda: emit(DIV, 1.0, emit(ADD, 1.0, emit(EXP, emit(MUL, x[0], -1.0)))),
            "gt": lambda: emit(LT, x[1], x[0]),
            "ge": lambda: emit(LE, x[1], x[0]),
            "ne": lambda: emit(SUB, 1.0, emit(EQ, *x)),
            "not": lambda: emit(SUB, 1.0, x[0]),
            "and": lambda: emit(MIN, *x),
            "or": lambda: emit(MAX, *x),
            "is_finite": lambda: emit(EQ, emit(MUL, x[0], 0.0), 0.0),
            "select_n": lambda: emit(SELECT, *x) if len(x) == 3 else None,
            "reduce_sum": lambda: self._fold(ADD, x[0], params["axes"]),
            "reduce_prod": lambda: self._fold(MUL, x[0], params["axes"]),
            "reduce_max": lambda: self._fold(MAX, x[0], params["axes"]),
            "reduce_min": lambda: self._fold(MIN, x[0], params["axes"]),
        }
        if name not in others or (result := others[name]()) is None:
            raise Untranslatable(name)
        return [result]


def _is_ours(closed: Any) -> bool:
    """Whether a traced function is from ``families.special``."""
    return str(closed.jaxpr.debug_info.func_filename).endswith("special.py")

"""From a JAX function to the interpreter's instructions. Importing this imports Numba."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var
from scipy.special import gammaln

from coclust_ppl.inference.common.interpreter import (
    ADD,
    DIV,
    EQ,
    EXP,
    LE,
    LGAMMA,
    LT,
    MAX,
    MIN,
    MUL,
    POW,
    PRIMITIVES,
    SELECT,
    SUB,
    TABLE,
    Marginal,
)
from coclust_ppl.models.families import special

# These only rearrange their first operand, or with JOINING all of them.
MOVING = {"slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev", "split", "unstack"}
MOVING |= {"dynamic_slice", "gather", "copy", "stop_gradient"}
JOINING = {"concatenate", "stack", "pad"}
# JAX would compile each of these to apply it to constants.
IN_NUMPY = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "log": np.log}


class Untranslatable(Exception):
    """The function uses an operation that the interpreter lacks."""


def translated(function: Callable[[Any], Any], size: int, whole: dict[int, int]) -> Marginal:
    """A function from ``size`` numbers to one.

    Some inputs are ``whole`` numbers up to a most, and what depends on just one is tabulated.
    """
    program, closed = _Program(size), jax.make_jaxpr(function)(np.zeros(size))
    (result,) = program.run(closed, [np.arange(size)])
    return program.finished(result.item(), whole)


class _Program:
    """Flattens a jaxpr. An array is held as the numbers of the nodes that give its elements."""

    def __init__(self, n_stats: int) -> None:
        self.n_stats = n_stats
        # A statistic is None, a constant a float, and an instruction a tuple.
        self.nodes: list[Any] = [None] * n_stats

    def run(self, closed: ClosedJaxpr, args: list[np.ndarray]) -> list[np.ndarray]:
        jaxpr, consts = closed.jaxpr, closed.consts
        known = dict(
            zip(
                [*jaxpr.constvars, *jaxpr.invars],
                [*map(self._constant, consts), *args],
                strict=True,
            )
        )

        def read(var: Var | Literal) -> np.ndarray:
            return self._constant(var.val) if isinstance(var, Literal) else known[var]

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
        if inner := params.get("jaxpr") if name == "jit" else params.get("call_jaxpr"):
            if _is_log_gamma(inner):
                known = self._values(x[0], equation.invars[0])
                return [emit(LGAMMA, x[0]) if known is None else self._constant(gammaln(known))]
            return self.run(inner, x)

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
            "digamma": lambda: self.run(jax.make_jaxpr(special.digamma)(1.0 * x[0]), x)[0],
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


def _is_log_gamma(closed: ClosedJaxpr) -> bool:
    """Ours is a series, which the interpreter has as one instruction."""
    source = closed.jaxpr.debug_info
    return (source.func_name, source.func_filename) == ("_log_gamma", special.__file__)

"""Evaluates a map's formulas, row by row. The text is parsed, and never run as Python.

A NaN stays a NaN through comparisons and logic, so that an unknown value never reads as no cost.
"""

import ast
import re
import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from fawac.errors import ConfigError

DEEPEST_NESTING = 100
LARGEST_CONSTANT = 1e300  # A longer integer could overflow a float.
Value = Any  # A float, [rows], [rows, width], or a `TextValue`.


class TextValue:
    """Text in a formula: a constant or a column. It can only be compared with the other kind.

    Args:
        equal_to: For a column, returns 1 at the rows that hold a given word, and else 0 or NaN.
        text: For a constant, its text.
    """

    def __init__(self, equal_to: Callable[[str], Value] | None = None, text: str = "") -> None:
        self.equal_to = equal_to
        self.text = text


def _keep_nan(result: Value, *operands: Value) -> Value:
    """Return `result`, with NaN wherever an operand is NaN."""
    return np.where(reduce(np.logical_or, map(np.isnan, operands)), np.nan, result)


def _per_row(reduction: Callable[..., Value]) -> Callable[[Value], Value]:
    """Return a function that reduces each row's list to one number, and leaves a constant alone."""
    return lambda x: reduction(x.reshape(len(x), -1), axis=1) if np.ndim(x) else x


def _min_or_max(pairwise: Any) -> Callable[..., Value]:
    """Return a function that goes across its arguments, or with only one, across that list."""
    return lambda *x: reduce(pairwise, x) if len(x) > 1 else _per_row(pairwise.reduce)(*x)


def _choose(condition: Value, yes: Value, no: Value) -> Value:
    return _keep_nan(np.where(condition != 0, yes, no), condition)


# The numbers of arguments that a function may take.
ONE = (1,)
TWO = (2,)
THREE = (3,)
ANY = range(1, 1000)
FUNCTIONS: dict[str, tuple[Callable[..., Value], Any]] = {
    **{
        name: (getattr(np, name), ONE)
        for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "sign", "floor")
    },
    "ceil": (np.ceil, ONE),
    "round": (np.round, ONE),
    "asin": (np.arcsin, ONE),
    "acos": (np.arccos, ONE),
    "atan": (np.arctan, ONE),
    "atan2": (np.arctan2, TWO),
    "hypot": (np.hypot, TWO),
    "clip": (np.clip, THREE),
    "where": (_choose, THREE),
    "min": (_min_or_max(np.minimum), ANY),
    "max": (_min_or_max(np.maximum), ANY),
    "sum": (_per_row(np.sum), ONE),
    "mean": (_per_row(np.mean), ONE),
    "norm": (lambda x: np.sqrt(_per_row(np.sum)(x * x)), ONE),
    "any": (lambda x: _per_row(np.max)(_keep_nan(x != 0, x)), ONE),
    "all": (lambda x: _per_row(np.min)(_keep_nan(x != 0, x)), ONE),
}


def _nan_safe(compare: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *operands: _keep_nan(compare(*operands), *operands)


OPERATORS: dict[type[ast.AST], Callable[..., Value]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: _nan_safe(np.power),
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: _nan_safe(np.logical_not),
    ast.And: _nan_safe(np.logical_and),
    ast.Or: _nan_safe(np.logical_or),
    ast.Lt: _nan_safe(np.less),
    ast.LtE: _nan_safe(np.less_equal),
    ast.Gt: _nan_safe(np.greater),
    ast.GtE: _nan_safe(np.greater_equal),
    ast.Eq: _nan_safe(np.equal),
    ast.NotEq: _nan_safe(np.not_equal),
}

PREVIOUS = "previous"  # The one function that needs more than its own row.
# Gives what a value was a step earlier. Its first argument tells each use of `previous` apart.
Previous = Callable[[object, Value], Value]


def at_first_step(_: object, value: Value) -> Value:
    """Stand in for `previous` where there is no earlier step: nothing has changed yet."""
    return value


class _Inputs(NamedTuple):
    signal: Callable[[str], Value]  # Returns a signal's values by its name.
    previous: Previous


Evaluate = Callable[[_Inputs], Value]  # A compiled formula.


class Expression:
    """A parsed formula. Call it with a function that returns a signal's values by its name.

    Args:
        key: The map's key that holds it, for error messages.
        text: The formula.
        is_name: Whether the text is just a signal's name, whatever characters it holds.

    Attributes:
        names: The signals that it needs, as a map's lists would spell them.
        uses_previous: Whether it refers to the step before.

    Raises:
        ConfigError: The text is not a formula, or uses something that is not allowed.
    """

    def __init__(self, key: str, text: str, is_name: bool = False) -> None:
        self.key = key
        self.text = text
        self.names: list[str] = []
        self.uses_previous = False
        self._backticked = re.findall(r"`([^`]+)`", text)
        self._evaluate = self._compile_signal(text) if is_name else self._compile(self._parse(), 0)

    def __call__(self, signal: Callable[[str], Value], previous: Previous = at_first_step) -> Value:
        """Return the formula's value: a float, or of shape [rows] or [rows, width].

        Args:
            signal: Returns a signal's values by its name.
            previous: Returns what a part of the formula was a step earlier.

        Raises:
            ConfigError: It uses text as a number, or combines lists of different widths.
        """
        with np.errstate(all="ignore"):
            return self._require_number(self._evaluate(_Inputs(signal, previous)))

    def _error(self, problem: str) -> ConfigError:
        return ConfigError(
            f"The map's {self.key} = {self.text[:200]!r} {problem}. An expression has signals, "
            "numbers, + - * / ** %, comparisons, and, or, not, indices, and the functions "
            f"{', '.join([*FUNCTIONS, PREVIOUS])}. Put odd names in `backticks`."
        )

    def _parse(self) -> ast.expr:
        """Parse the text as Python, with a placeholder for each name in backticks."""
        numbers = iter(range(len(self._backticked)))
        source = re.sub(r"`[^`]+`", lambda _: f" __quoted_{next(numbers)} ", self.text)
        if "#" in source:  # Python would take the rest for a comment.
            raise self._error("has a #")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return ast.parse(" ".join(source.split("\n")).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            problem = getattr(error, "msg", "too deeply nested")
            raise self._error(f"is neither a signal nor an expression ({problem})") from None

    def _signal_name(self, node: ast.expr) -> str | None:
        """Return the signal that `a`, `a.b` or `a[0]` names, or None. No attribute is ever read."""
        if isinstance(node, ast.Name):
            quoted = {f"__quoted_{index}": name for index, name in enumerate(self._backticked)}
            return str(quoted.get(node.id, node.id))

        if isinstance(node, ast.Attribute) and not node.attr.startswith("__"):
            suffix = f".{node.attr}"
        elif isinstance(node, ast.Subscript) and re.fullmatch(r"[-\d:]+", ast.unparse(node.slice)):
            suffix = f"[{ast.unparse(node.slice)}]"
        else:
            return None
        owner = self._signal_name(node.value)
        return None if owner is None else owner + suffix

    def _compile_signal(self, name: str) -> Evaluate:
        self.names.append(name)
        return lambda inputs: inputs.signal(name)

    def _compile_previous(self, arguments: list[ast.expr], depth: int) -> Evaluate:
        if len(arguments) != 1:
            raise self._error(f"gives {PREVIOUS} {len(arguments)} arguments")
        self.uses_previous = True
        part = self._compile(arguments[0], depth + 1)
        return lambda inputs: inputs.previous(part, self._require_number(part(inputs)))

    def _compile(self, node: ast.expr, depth: int) -> Evaluate:
        """Turn a node into a function, refusing all syntax that is not listed here."""
        if not depth and _tree_depth(node) > DEEPEST_NESTING:
            raise self._error(f"is nested more than {DEEPEST_NESTING} deep")

        def compile_call(function: Callable[..., Value], *nodes: ast.expr) -> Evaluate:
            parts = [self._compile(each, depth + 1) for each in nodes]
            return lambda inputs: self._apply(function, [part(inputs) for part in parts])

        match node:
            case ast.Constant(value=str() as text):
                return lambda _: TextValue(text=text)
            case ast.Constant(value=int() | float() as number) if abs(number) < LARGEST_CONSTANT:
                return lambda _: float(number)
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return compile_call(OPERATORS[type(op)], operand)
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return compile_call(OPERATORS[type(op)], left, right)
            case ast.BoolOp(op, values):
                return compile_call(lambda *x: reduce(OPERATORS[type(op)], x), *values)
            case ast.Compare(left, [op], [right]) if type(op) in OPERATORS:
                return compile_call(OPERATORS[type(op)], left, right)
            case ast.Compare(left, ops, rest) if all(type(op) in OPERATORS for op in ops):
                pairs = zip([left, *rest], ops, rest, strict=False)
                chain: list[ast.expr] = [ast.Compare(a, [op], [b]) for a, op, b in pairs]
                return self._compile(ast.BoolOp(ast.And(), chain), depth + 1)
            case ast.IfExp(test, body, orelse):
                return compile_call(_choose, test, body, orelse)
            case ast.Call(ast.Name(name), arguments, []) if name == PREVIOUS:
                return self._compile_previous(arguments, depth)
            case ast.Call(ast.Name(name), arguments, []) if name in FUNCTIONS:
                function, argument_counts = FUNCTIONS[name]
                if len(arguments) not in argument_counts:
                    raise self._error(f"gives {name} {len(arguments)} arguments")
                return compile_call(function, *arguments)

        if (signal_name := self._signal_name(node)) is None:
            shown = re.sub(r"__quoted_\d+", "`...`", ast.unparse(node))
            raise self._error(f"is not allowed, for {shown[:80]!r}")
        return self._compile_signal(signal_name)

    def _require_number(self, value: Value) -> Value:
        if isinstance(value, TextValue):
            raise self._error("uses text as a number; only a column of text == 'a word' works")
        return value

    def _apply(self, function: Callable[..., Value], operands: list[Value]) -> Value:
        """Call an operator or a function. One number a row goes with each value of a list."""
        comparing = function in (OPERATORS[ast.Eq], OPERATORS[ast.NotEq])
        if comparing and all(isinstance(each, TextValue) for each in operands):
            column, constant = sorted(operands, key=lambda each: each.equal_to is None)
            if column.equal_to and not constant.equal_to:
                return function(column.equal_to(constant.text), 1.0)

        operands = list(map(self._require_number, operands))
        widths = {each.shape[1] for each in operands if np.ndim(each) == 2}
        if len(widths) > 1:
            raise self._error(f"combines lists of {' and '.join(map(str, widths))} numbers")
        if widths:
            operands = [each[:, None] if np.ndim(each) == 1 else each for each in operands]

        result = function(*operands)
        # A plain float takes on the precision of the column that it meets.
        return result if np.ndim(result) else float(result)


def _tree_depth(node: ast.AST) -> int:
    """Measure a tree's depth without recursion, which a very deep formula would overflow."""
    level = [node]
    depth = 0
    while level:
        level = [child for each in level for child in ast.iter_child_nodes(each)]
        depth += 1
    return depth

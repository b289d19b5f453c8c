"""GridLAB-D's values: `7200`, `0.15 MVAr`, `3478.4+1170.7j`, `7200-120d V`, `(2 * 150) ft`."""

import ast
import cmath
import math
import operator
import re
from functools import lru_cache

NUMBER = r"(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?"
_VALUE = re.compile(rf"([+-]?{NUMBER})(?:\s*([+-])\s*([+-]?{NUMBER})\s*([ijdr])|([ij])\b)?\s*(.*)")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_METRES = {"m": 1, "km": 1e3, "cm": 0.01, "mm": 1e-3, "in": 0.0254, "ft": 0.3048, "yd": 0.9144}
_METRES |= {"kft": 304.8, "mile": 1609.344, "mi": 1609.344}
_SECONDS = {"s": 1, "ms": 1e-3, "min": 60, "h": 3600}
_BASES = {"v": "V", "a": "A", "va": "VA", "var": "VA", "w": "VA", "ohm": "Ohm", "f": "F"}
_BASES |= {"hz": "Hz", "s": "S", "h": "H"}
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
#: No quantity of a feeder comes near these, and within them no later product overflows.
_SMALLEST, _LARGEST = 1e-20, 1e15


@lru_cache(maxsize=4096)
def quantity(text: str, unit: str) -> complex:
    """The value of `text` in `unit`, which is also what a bare number is taken to be in."""
    if text.startswith("(") and ")" in text:
        expression, _, written_unit = text.rpartition(")")
        value = complex(_calculate(expression + ")"))
    elif match := _VALUE.fullmatch(text):
        first, sign, second, form, imaginary, written_unit = match.groups()
        value = _complex(float(first), float(second or 0) * (-1 if sign == "-" else 1), form)
        value *= 1j if imaginary else 1
    else:
        raise ValueError("is not a number, nor a schedule or a player that the model defines")
    if written_unit := written_unit.strip():
        (scale, kind), (wanted_scale, wanted_kind) = _unit(written_unit), _unit(unit)
        if kind != wanted_kind:
            raise ValueError(f"cannot be converted to {unit or 'a plain number'}")
        value *= scale / wanted_scale
    if not (abs(value.real) < _LARGEST and abs(value.imag) < _LARGEST):
        raise ValueError("is out of range")
    return value if abs(value) > _SMALLEST else 0j


def _complex(first: float, second: float, form: str | None) -> complex:
    if form in ("d", "r") and math.isfinite(first + second):
        return cmath.rect(first, math.radians(second) if form == "d" else second)
    return complex(first, second)


def _unit(name: str) -> tuple[float, str]:
    """A unit's size, and a name for its dimension."""
    if name.count("/") == 1:
        (top, top_kind), (bottom, bottom_kind) = (_unit(part.strip()) for part in name.split("/"))
        return top / bottom, f"{top_kind}/{bottom_kind}"
    if name in ("", "pu", "pu*Ohm", "unit", "%"):
        return (0.01 if name == "%" else 1.0), ""
    for sizes, kind in ((_METRES, "m"), (_SECONDS, "s")):
        if name in sizes:
            return sizes[name], kind
    for prefix, scale in _PREFIXES.items():
        if name.startswith(prefix) and name[len(prefix) :].lower() in _BASES:
            return scale, _BASES[name[len(prefix) :].lower()]
    raise ValueError("has a unit that is not known")


def _calculate(expression: str) -> float:
    def evaluate(node: ast.expr) -> float:
        match node:
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                return evaluate(node.operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return float(_ARITHMETIC[type(node.op)](evaluate(node.left), evaluate(node.right)))
        raise ValueError

    try:
        if len(expression) > 200 or not re.fullmatch(r"[\d\s.eE()+*/^-]*", expression):
            raise ValueError
        return evaluate(ast.parse(expression.replace("^", "**"), mode="eval").body)
    except (ValueError, SyntaxError, ArithmeticError):
        raise ValueError("is not plain arithmetic") from None

"""For a kernel's running extremes: one instruction, where `min` and `max` spend more on NaN."""


def lesser(a: float, b: float) -> float:
    return a if a < b else b


def greater(a: float, b: float) -> float:
    return a if a > b else b

"""Tables of numbers as text. `%` takes a tenth of a whole run for this; here NumPy does the digits.

A column of text is a matrix of bytes with a row for each number, in which zeros stand for nothing.
"""

from collections.abc import Sequence

import numpy as np

from ..core.geometry.rotation import Array

_GROUPS = (np.arange(1000)[:, None] // (100, 10, 1) % 10 + ord("0")).astype(np.uint8)


def fixed(values: Array, decimals: int) -> Array:
    """Return the text of "%.6f", for that many decimals. A matrix gives a stack of columns."""
    units = np.rint(np.abs(values) * 10.0**decimals)
    if not (units < 2.0**53).all():
        return _by_python(values, f"%.{decimals}f")
    return _signed(values < 0, scaled(units.astype(np.int64), decimals))


def scientific(values: Array, decimals: int) -> Array:
    """Return the text of "%.3e", for that many decimals."""
    sizes = np.where(values == 0.0, 1.0, np.abs(values))
    if not ((sizes > 1e-98) & (sizes < 1e98)).all():
        return _by_python(values, f"%.{decimals}e")
    powers = np.floor(np.log10(sizes / (1.0 - 0.05 * 10.0**-decimals))).astype(np.int64)
    units = np.rint(np.abs(values) * 10.0 ** (decimals - powers)).astype(np.int64)
    exponent = _GROUPS[np.abs(powers)]
    exponent[..., 0] = np.where(powers < 0, ord("-"), ord("+"))
    parts = scaled(units, decimals), _repeated("e", values.shape), exponent
    return _signed(values < 0, np.concatenate(parts, axis=-1))


def scaled(integers: Array, decimals: int = 0) -> Array:
    """Return the exact text of integers / 10^decimals, as of stamps in seconds."""
    rest, groups = np.abs(integers), []
    for _ in range(max(len(str(rest.max(initial=0))) - 1, decimals) // 3 + 1):
        above = rest // 1000
        groups.append(_GROUPS.take(rest - 1000 * above, axis=0))
        rest = above
    digits = np.concatenate(groups[::-1], axis=-1)
    point = digits.shape[-1] - decimals
    leading = digits[..., : point - 1]
    leading *= np.logical_or.accumulate(leading != ord("0"), axis=-1)
    if decimals:
        parts = digits[..., :point], _repeated(".", integers.shape), digits[..., point:]
        digits = np.concatenate(parts, axis=-1)
    return _signed(integers < 0, digits)


def lines(stacks: Sequence[Array], separator: str) -> bytes:
    """Join stacks of columns, each of shape (rows, columns, bytes), into lines."""
    cells = (np.concatenate([s, _repeated(separator, s.shape[:2])], axis=2) for s in stacks)
    table = np.hstack([each.reshape(len(each), -1) for each in cells])
    table[:, -1] = ord("\n")
    return table.tobytes().translate(None, b"\0")


def _repeated(character: str, shape: tuple[int, ...]) -> Array:
    return np.full((*shape, 1), ord(character), np.uint8)


def _signed(negative: Array, text: Array) -> Array:
    if not negative.any():
        return text
    return np.concatenate([(negative * np.uint8(ord("-")))[..., None], text], axis=-1)


def _by_python(values: Array, template: str) -> Array:
    texts = np.array([template % each for each in values.ravel().tolist()], dtype=bytes)
    return texts.view(np.uint8).reshape(*values.shape, -1)

"""The best rotation between two sets of points, in floats: a quarter of the time of NumPy's SVD."""

import math

from .rotation import Quat, cross, from_rows


def best_rotation(correlation: list[list[float]]) -> Quat | None:
    """Return the R that maximises trace(R B'), for B the sum of w target source'.

    The maximum is the largest root of (x^2 - |B|^2)^2 - 8 x det B - 4 |cof B|^2, which Newton's
    method finds from above. With k = (x^2 - |B|^2) / 2, Markley's closed form is then

        R = ((k + |B|^2) B + x cof B - B B' B) / (k x - det B)

    The divisor vanishes where no single rotation is best, as for points in a line: that gives None.
    """
    first, second, third = correlation
    size = math.hypot(*first, *second, *third)
    if not 0.0 < size < math.inf:
        return None
    scale = 1.0 / size
    a, b, c = first = [first[0] * scale, first[1] * scale, first[2] * scale]
    d, e, f = second = [second[0] * scale, second[1] * scale, second[2] * scale]
    g, h, i = third = [third[0] * scale, third[1] * scale, third[2] * scale]
    co_1, co_2, co_3 = cross(second, third), cross(third, first), cross(first, second)
    determinant = a * co_1[0] + b * co_1[1] + c * co_1[2]
    cofactors = math.hypot(*co_1, *co_2, *co_3)

    x = math.sqrt(1.0 + 2.0 * math.sqrt(3.0) * cofactors)
    for _ in range(60):
        k = 0.5 * (x * x - 1.0)
        divisor = k * x - determinant
        if divisor < 1e-9:
            return None
        step = (k * k - 2.0 * x * determinant - cofactors * cofactors) / (2.0 * divisor)
        if step < 1e-13 * divisor + 2e-16:
            break
        x -= step

    # The rows of (k + 1) I - B B', which is symmetric.
    s11, s22 = k + 1.0 - a * a - b * b - c * c, k + 1.0 - d * d - e * e - f * f
    s33, s12 = k + 1.0 - g * g - h * h - i * i, -(a * d + b * e + c * f)
    s13, s23 = -(a * g + b * h + c * i), -(d * g + e * h + f * i)
    return from_rows([
        (
            (u * a + v * d + w * g + x * co[0]) / divisor,
            (u * b + v * e + w * h + x * co[1]) / divisor,
            (u * c + v * f + w * i + x * co[2]) / divisor,
        )
        for u, v, w, co in ((s11, s12, s13, co_1), (s12, s22, s23, co_2), (s13, s23, s33, co_3))
    ])  # fmt: skip

"""The best rotation between two sets of points, in floats: a quarter of the time of NumPy's SVD."""

import math

from .rotation import Floats, Quat, from_rows


def best_rotation(first: Floats, second: Floats, third: Floats) -> Quat | None:
    """Return the R that maximises trace(R B'), given the rows of B = sum of w target source'.

    The maximum is the largest root of (x^2 - |B|^2)^2 - 8 x det B - 4 |cof B|^2, which Newton's
    method finds from above. With k = (x^2 - |B|^2) / 2, Markley's closed form is then

        R = ((k + |B|^2) B + x cof B - B B' B) / (k x - det B)

    The divisor vanishes where no single rotation is best, as for points in a line: that gives None.
    """
    size = math.hypot(*first, *second, *third)
    if not 0.0 < size < math.inf:
        return None
    scale = 1.0 / size
    a, b, c = first[0] * scale, first[1] * scale, first[2] * scale
    d, e, f = second[0] * scale, second[1] * scale, second[2] * scale
    g, h, i = third[0] * scale, third[1] * scale, third[2] * scale
    ca, cb, cc = e * i - f * h, f * g - d * i, d * h - e * g
    cd, ce, cf = h * c - i * b, i * a - g * c, g * b - h * a
    cg, ch, ci = b * f - c * e, c * d - a * f, a * e - b * d
    determinant = a * ca + b * cb + c * cc
    cofactors = math.hypot(ca, cb, cc, cd, ce, cf, cg, ch, ci)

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
    r = 1.0 / divisor
    s11, s22, s33, s12, s13, s23, x = r * s11, r * s22, r * s33, r * s12, r * s13, r * s23, r * x
    return from_rows((
        (s11 * a + s12 * d + s13 * g + x * ca, s11 * b + s12 * e + s13 * h + x * cb,
         s11 * c + s12 * f + s13 * i + x * cc),
        (s12 * a + s22 * d + s23 * g + x * cd, s12 * b + s22 * e + s23 * h + x * ce,
         s12 * c + s22 * f + s23 * i + x * cf),
        (s13 * a + s23 * d + s33 * g + x * cg, s13 * b + s23 * e + s33 * h + x * ch,
         s13 * c + s23 * f + s33 * i + x * ci),
    ))  # fmt: skip

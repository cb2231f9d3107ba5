"""The SE2(3) prediction that all three estimators share. This runs on every IMU sample."""

from ..geometry import rotation as rot
from ..geometry.rotation import Quat, Vec3, integral_coefficients

Reading = tuple[float, ...]
"""Angular velocity and specific force in the IMU's axes: wx, wy, wz, ax, ay, az."""

Navigation = tuple[Quat, Vec3, Vec3]
"""An `ExtendedPose`, or its fields as a plain tuple, which is far cheaper to make and drop."""


def predict(
    start: Navigation,
    reading: Reading,
    gyro_bias: Vec3,
    accel_bias: Vec3,
    dt: float,
    gravity: Vec3,
) -> Navigation:
    """Return exp(-G dt) X exp(U dt), which is exact for a reading that is constant over dt.

    With phi = omega dt, and Gamma_1 and Gamma_2 as in `integral_coefficients`:

        R+ = R exp([phi]x)
        V+ = V + (R Gamma_1 a + g) dt
        P+ = P + V dt + (R Gamma_2 a + g / 2) dt^2

    It is written out in floats because calls would cost more than the arithmetic.
    """
    (qx, qy, qz, qw), (px, py, pz), (vx, vy, vz) = start
    wx, wy, wz, ax, ay, az = reading
    x, y, z = (wx - gyro_bias[0]) * dt, (wy - gyro_bias[1]) * dt, (wz - gyro_bias[2]) * dt
    ax, ay, az = ax - accel_bias[0], ay - accel_bias[1], az - accel_bias[2]
    angle_squared = x * x + y * y + z * z
    if angle_squared < 1e-4:
        c1 = 1 / 2 - angle_squared * (1 / 24 - angle_squared * (1 / 720))
        c2, c3 = 1 / 6 - angle_squared * (1 / 120), 1 / 24 - angle_squared * (1 / 720)
    else:
        c1, c2, c3 = integral_coefficients(angle_squared)

    # b = phi x a and c = phi x b give f = Gamma_1 a and h = Gamma_2 a.
    bx, by, bz = y * az - z * ay, z * ax - x * az, x * ay - y * ax
    cx, cy, cz = y * bz - z * by, z * bx - x * bz, x * by - y * bx
    fx, fy, fz = ax + c1 * bx + c2 * cx, ay + c1 * by + c2 * cy, az + c1 * bz + c2 * cz
    hx = 0.5 * ax + c2 * bx + c3 * cx
    hy = 0.5 * ay + c2 * by + c3 * cy
    hz = 0.5 * az + c2 * bz + c3 * cz

    # Into map axes: R u = u + qw t + q x t, with t = 2 q x u.
    dx, dy, dz = qx + qx, qy + qy, qz + qz
    tx, ty, tz = dy * fz - dz * fy, dz * fx - dx * fz, dx * fy - dy * fx
    gx, gy, gz = gravity
    fx += qw * tx + qy * tz - qz * ty + gx
    fy += qw * ty + qz * tx - qx * tz + gy
    fz += qw * tz + qx * ty - qy * tx + gz
    tx, ty, tz = dy * hz - dz * hy, dz * hx - dx * hz, dx * hy - dy * hx
    hx += qw * tx + qy * tz - qz * ty + 0.5 * gx
    hy += qw * ty + qz * tx - qx * tz + 0.5 * gy
    hz += qw * tz + qx * ty - qy * tx + 0.5 * gz

    # The step's quaternion is (phi (1 - cos) / angle^2, sin / angle), up to its length.
    x, y, z, w = x * c1, y * c1, z * c1, 1.0 - c2 * angle_squared
    if angle_squared > 9.0:
        x, y, z, w = _large_step(reading, gyro_bias, dt)
    nx = qw * x + qx * w + qy * z - qz * y
    ny = qw * y - qx * z + qy * w + qz * x
    nz = qw * z + qx * y - qy * x + qz * w
    nw = qw * w - qx * x - qy * y - qz * z
    unit = (nx * nx + ny * ny + nz * nz + nw * nw) ** -0.5
    return (
        (nx * unit, ny * unit, nz * unit, nw * unit),
        (px + (vx + hx * dt) * dt, py + (vy + hy * dt) * dt, pz + (vz + hz * dt) * dt),
        (vx + fx * dt, vy + fy * dt, vz + fz * dt),
    )


def _large_step(reading: Reading, gyro_bias: Vec3, dt: float) -> Quat:
    """Return a step's rotation by the full exponential, which also holds near a whole turn."""
    return rot.exp(rot.scaled(rot.subtract(reading[:3], gyro_bias), dt))


def coast(start: Navigation, spin: Vec3, dt: float) -> Navigation:
    """Predict without the IMU: at a constant angular and linear velocity in the body's axes."""
    q_xyzw, position, velocity = start
    half_turn = rot.exp(rot.scaled(rot.rotate(q_xyzw, spin), 0.5 * dt))
    halfway = rot.rotate(half_turn, velocity)
    return (
        rot.normalised(rot.multiply(q_xyzw, rot.exp(rot.scaled(spin, dt)))),
        rot.add(position, halfway, dt),
        rot.rotate(half_turn, halfway),
    )

// The value and the curvature of every potential and data fit.

// Double-precision powers and logarithms compile to long code, so they are not inlined. That keeps
// the unrolled loops short.
__device__ __noinline__ double power_of(double a, double power) { return pow(a, power); }
INLINE float power_of(float a, float power) { return exp2f(power * log2f(fmaxf(a, 1e-36f))); }

// Return u - log(1 + u). To avoid cancellation near 0, use the series of log(1 + u) = 2 atanh(s),
// where s = u / (2 + u).
__device__ __noinline__ real u_minus_log1p(real u) {
    if (u > real(0.5)) return u - log1p(u);
    const real s = u / (2 + u);
    real series = 0;
    for (int n = sizeof(real) == 4 ? 11 : 25; n > 1; n -= 2)
        series = (series + real(1) / n) * s * s;
    return s * (u - 2 * series);
}

INLINE real value(const Curve &curve, real t) {
    const real magnitude = fabs(t), delta = curve.delta, u = magnitude * (1 / delta);
    switch (curve.kind) {
    case QUADRATIC: return real(0.5) * t * t;
    case HUBER:
        return magnitude <= delta ? real(0.5) * t * t : delta * (magnitude - real(0.5) * delta);
    case FAIR: return delta * (delta * u_minus_log1p(u));
    case HYPERBOLA: return t * t / (1 + sqrt(1 + u * u));
    case QGG: return real(0.5) * t * t / (1 + power_of(u, 2 - curve.power));
    case ABSOLUTE: return magnitude;
    default: return magnitude * power_of(magnitude, curve.power - 1) / curve.power;
    }
}

// Return Huber's curvature psi'(t) / t. If that is unbounded, cap it at its value at delta.
INLINE real curvature(const Curve &curve, real t) {
    const real magnitude = fabs(t), delta = curve.delta, u = magnitude * (1 / delta);
    switch (curve.kind) {
    case QUADRATIC: return 1;
    case HUBER: return delta / maximum(magnitude, delta);
    case FAIR: return 1 / (1 + u);
    case HYPERBOLA: return 1 / sqrt(1 + u * u);
    case QGG: {
        const real fraction = 1 / (1 + power_of(u, 2 - curve.power)),
                   half_power = real(0.5) * curve.power;
        return fraction * (half_power + (1 - half_power) * fraction);
    }
    case ABSOLUTE: return 1 / maximum(magnitude, delta);
    default: return power_of(maximum(magnitude, delta), curve.power - 2);
    }
}

// Return how far a parabola can fall within the box, if at `x` it has the slope `slope` and the
// curvature `weight`.
INLINE real pixel_gap(const Problem &p, real slope, real weight, real x) {
    if (!(fabs(slope) > 0)) return 0;
    const real step = clip(-slope / weight, p.box_lo - x, p.box_hi - x);
    return -step * (slope + real(0.5) * weight * step);
}

struct Parabola {
    real slope, hessian;
};

// Return the slope and Huber's curvature of the penalty at (z, y, x), for the value `pixel` there.
INLINE Parabola penalty_parabola(const Problem &p, const RowView &image, integer z, integer y,
                                 integer x, real pixel) {
    const integer j = p.at(z, y, x);
    real slope = 0, hessian = 0;
    NEIGHBOURS(n, FIRST_OFFSET) {
        const Neighbour neighbour = neighbour_at(p, z, y, x, n);
        if (!neighbour.exists) continue;
        const real t = pixel - image.at(neighbour, x);
        if (!not_nan(t)) continue;
        const real omega =
            neighbour.inverse_distance * p.kappa(j + neighbour.flat_offset) * curvature(p.psi, t);
        slope += omega * t;
        hessian += omega;
    }
    const real strength = p.strength * p.kappa(j);
    return {strength * slope, strength * hessian};
}

// The value and the curvature of every potential and data fit.

// Double-precision powers and logarithms are long. A call keeps the unrolled loops short.
__device__ __noinline__ double power_of(double a, double power) { return pow(a, power); }
INLINE float power_of(float a, float power) { return exp2f(power * log2f(fmaxf(a, 1e-36f))); }

// u - log(1 + u), without the cancellation near 0: log(1 + u) is 2 atanh(s), s = u / (2 + u).
__device__ __noinline__ real u_minus_log1p(real u) {
    if (u > real(0.5)) return u - log1p(u);
    const real s = u / (2 + u);
    real series = 0;
    for (int n = sizeof(real) == 4 ? 11 : 25; n > 1; n -= 2) series = (series + real(1) / n) * s * s;
    return s * (u - 2 * series);
}

INLINE real value(const Curve &curve, real t) {
    const real size = fabs(t), delta = curve.delta, u = size * (1 / delta);
    switch (curve.kind) {
    case QUADRATIC: return real(0.5) * t * t;
    case HUBER: return size <= delta ? real(0.5) * t * t : delta * (size - real(0.5) * delta);
    case FAIR: return delta * (delta * u_minus_log1p(u));
    case HYPERBOLA: return t * t / (1 + sqrt(1 + u * u));
    case QGG: return real(0.5) * t * t / (1 + power_of(u, 2 - curve.power));
    case ABSOLUTE: return size;
    default: return size * power_of(size, curve.power - 1) / curve.power;
    }
}

// Huber's curvature psi'(t) / t. Where that is unbounded, it is capped at its value at delta.
INLINE real curvature(const Curve &curve, real t) {
    const real size = fabs(t), delta = curve.delta, u = size * (1 / delta);
    switch (curve.kind) {
    case QUADRATIC: return 1;
    case HUBER: return delta / larger(size, delta);
    case FAIR: return 1 / (1 + u);
    case HYPERBOLA: return 1 / sqrt(1 + u * u);
    case QGG: {
        const real share = 1 / (1 + power_of(u, 2 - curve.power)), half = real(0.5) * curve.power;
        return share * (half + (1 - half) * share);
    }
    case ABSOLUTE: return 1 / larger(size, delta);
    default: return power_of(larger(size, delta), curve.power - 2);
    }
}

// How far a parabola with this slope and curvature at x can fall within the box.
INLINE real pixel_gap(const Problem &p, real slope, real weight, real x) {
    if (!(fabs(slope) > 0)) return 0;
    const real step = clip(-slope / weight, p.box_lo - x, p.box_hi - x);
    return -step * (slope + real(0.5) * weight * step);
}

struct Parabola {
    real slope, hessian;
};

// The slope and Huber's curvature of a pixel's penalty, were its value `own`.
INLINE Parabola penalty_parabola(const Problem &p, const View &image, integer z, integer y, integer x, real own) {
    const integer j = p.at(z, y, x);
    real slope = 0, hessian = 0;
    NEIGHBOURS(n, FIRST) {
        const Neighbour near = neighbour(p, z, y, x, n);
        if (!near.exists) continue;
        const real t = own - image.at(near, x);
        if (!present(t)) continue;
        const real omega = near.inverse_distance * p.kappa(j + near.hop) * curvature(p.psi, t);
        slope += omega * t;
        hessian += omega;
    }
    const real strength = p.strength * p.kappa(j);
    return {strength * slope, strength * hessian};
}

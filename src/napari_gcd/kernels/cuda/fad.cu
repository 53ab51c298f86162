// The two steps of FAD, the fast ADMM for isotropic total variation in 2D. solvers/fad.py says how
// they make up the paper's method. A star is a pixel and the two pixels ahead of it.

struct Direction {
    integer dz, dy, dx;
    real inverse_distance;  // 0 for a direction that the image lacks
};

#define DIRECTION_PARAMETERS                                                            \
    integer z1, integer y1, integer x1, real inverse_distance1, integer z2, integer y2, \
        integer x2, real inverse_distance2
#define DIRECTIONS {{z1, y1, x1, inverse_distance1}, {z2, y2, x2, inverse_distance2}}

// Solve (M + mu I) v = (g, h), M = [[2a^2, ab], [ab, 2b^2]], with the least mu >= 0 that puts v in
// the ball. Newton's method on 1 / |v| - 1 / radius rises to that root and never passes it.
INLINE void nearest_in_ball(real a, real b, real g, real h, real radius, real &v1, real &v2) {
    const real p = a > 0 ? 2 * a * a : 2, q = b > 0 ? 2 * b * b : 2, r = a * b;
    real mu = maximum(0, sqrt(g * g + h * h) / radius - (maximum(p, q) + r)), norm = 0;
    for (int step = 0; step <= 3; step++) {
        const real inverse_det = 1 / ((p + mu) * (q + mu) - r * r);
        v1 = (q + mu) * inverse_det * g - r * inverse_det * h;
        v2 = (p + mu) * inverse_det * h - r * inverse_det * g;
        const real norm_squared = v1 * v1 + v2 * v2;
        const real hessian =
            inverse_det * ((q + mu) * v1 * v1 - 2 * r * v1 * v2 + (p + mu) * v2 * v2);
        norm = sqrt(norm_squared);
        mu = maximum(0, mu + (norm - radius) * (norm_squared / hessian) / radius);
    }
    const real shrink = norm > radius ? radius / norm : 1;
    v1 = or_zero(shrink * v1);
    v2 = or_zero(shrink * v2);
}

// Solve every star's subproblem for V = extrapolated + G'v, and write the new v to `out`.
KERNEL fad_stars(PROBLEM_PARAMETERS, DIRECTION_PARAMETERS, real radius, const real *extrapolated,
                 const real *v, real *out) {
    const Problem p = PROBLEM;
    const Direction directions[2] = DIRECTIONS;
    const integer size = depth * height * width;
    PIXELS(p) {
        const integer j = p.at(z, y, x);
        real differences[2], pair_weights[2], weighted_v[2];
#pragma unroll
        for (int k = 0; k < 2; k++) {
            const Direction &d = directions[k];
            const real t = p.contains(z + d.dz, y + d.dy, x + d.dx)
                               ? extrapolated[j] - extrapolated[j + p.at(d.dz, d.dy, d.dx)]
                               : quiet_nan();
            differences[k] = or_zero(t);
            pair_weights[k] = not_nan(t) ? d.inverse_distance : 0;
            weighted_v[k] = pair_weights[k] * v[k * size + j];
        }
        const real g = pair_weights[0] * (differences[0] + 2 * weighted_v[0] + weighted_v[1]),
                   h = pair_weights[1] * (differences[1] + weighted_v[0] + 2 * weighted_v[1]);
        real v1, v2;
        nearest_in_ball(pair_weights[0], pair_weights[1], g, h, radius * p.kappa(j) * p.kappa(j),
                        v1, v2);
        out[j] = v1;
        out[size + j] = v2;
    }
}

// Update `image`, the paper's Z, and set `extrapolated` to twice the new image minus the old.
KERNEL fad_pixels(PROBLEM_PARAMETERS, DIRECTION_PARAMETERS, real gamma, const real *v, real *image,
                  real *extrapolated) {
    const Problem p = PROBLEM;
    const Direction directions[2] = DIRECTIONS;
    const integer size = depth * height * width;
    PIXELS(p) {
        const integer j = p.at(z, y, x);
        real outflow = 0;
#pragma unroll
        for (int k = 0; k < 2; k++) {
            const integer shift = p.at(directions[k].dz, directions[k].dy, directions[k].dx);
            outflow += directions[k].inverse_distance *
                       (v[k * size + j] - (j >= shift ? v[k * size + j - shift] : 0));
        }
        const real old = image[j], w = p.weight(j);
        const real updated =
            clip(old + (w * (p.y[j] - old) - gamma * outflow) / (w + 3 * gamma), box_lo, box_hi);
        image[j] = updated;
        extrapolated[j] = updated + (updated - old);
    }
}

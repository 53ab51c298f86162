// The two steps of FAD. solvers/fad.py says how they make up the paper's ADMM.

struct Direction {
    integer dz, dy, dx;
    real inverse_distance;  // 0 for a direction that the image lacks
};

#define DIRECTION_PARAMETERS                                                                   \
    integer z1, integer y1, integer x1, real near1, integer z2, integer y2, integer x2, real near2
#define DIRECTIONS {{z1, y1, x1, near1}, {z2, y2, x2, near2}}

// Solve (M + mu I) v = (g, h), M = [[2a^2, ab], [ab, 2b^2]], with the least mu >= 0 that puts v in
// the ball. Newton's method on 1 / |v| - 1 / radius rises to that root and never passes it.
INLINE void nearest_in_ball(real a, real b, real g, real h, real radius, real &first, real &second) {
    const real p = a > 0 ? 2 * a * a : 2, q = b > 0 ? 2 * b * b : 2, r = a * b;
    real mu = larger(0, sqrt(g * g + h * h) / radius - (larger(p, q) + r)), norm = 0;
    for (int step = 0; step <= 3; step++) {
        const real inverse = 1 / ((p + mu) * (q + mu) - r * r);
        first = (q + mu) * inverse * g - r * inverse * h;
        second = (p + mu) * inverse * h - r * inverse * g;
        const real squares = first * first + second * second;
        const real hessian = inverse * ((q + mu) * first * first - 2 * r * first * second + (p + mu) * second * second);
        norm = sqrt(squares);
        mu = larger(0, mu + (norm - radius) * (squares / hessian) / radius);
    }
    const real shrink = norm > radius ? radius / norm : 1;
    first = or_zero(shrink * first);
    second = or_zero(shrink * second);
}

KERNEL fad_stars(PROBLEM_PARAMETERS, DIRECTION_PARAMETERS, real radius, const real *extrapolated, const real *v, real *out) {
    const Problem p = PROBLEM;
    const Direction ways[2] = DIRECTIONS;
    const integer size = depth * height * width;
    PIXELS(p) {
        const integer j = p.at(z, y, x);
        real ts[2], near[2], pulls[2];
#pragma unroll
        for (int k = 0; k < 2; k++) {
            const Direction &d = ways[k];
            const real t = p.holds(z + d.dz, y + d.dy, x + d.dx) ? extrapolated[j] - extrapolated[j + p.at(d.dz, d.dy, d.dx)] : absent();
            ts[k] = or_zero(t);
            near[k] = present(t) ? d.inverse_distance : 0;
            pulls[k] = near[k] * v[k * size + j];
        }
        const real g = near[0] * (ts[0] + 2 * pulls[0] + pulls[1]), h = near[1] * (ts[1] + pulls[0] + 2 * pulls[1]);
        real first, second;
        nearest_in_ball(near[0], near[1], g, h, radius * p.kappa(j) * p.kappa(j), first, second);
        out[j] = first;
        out[size + j] = second;
    }
}

KERNEL fad_pixels(PROBLEM_PARAMETERS, DIRECTION_PARAMETERS, real gamma, const real *v, real *image, real *extrapolated) {
    const Problem p = PROBLEM;
    const Direction ways[2] = DIRECTIONS;
    const integer size = depth * height * width;
    PIXELS(p) {
        const integer j = p.at(z, y, x);
        real flow = 0;
#pragma unroll
        for (int k = 0; k < 2; k++) {
            const integer shift = p.at(ways[k].dz, ways[k].dy, ways[k].dx);
            flow += ways[k].inverse_distance * (v[k * size + j] - (j >= shift ? v[k * size + j - shift] : 0));
        }
        const real old = image[j], w = p.weight(j);
        const real updated = clip(old + (w * (p.y[j] - old) - gamma * flow) / (w + 3 * gamma), box_lo, box_hi);
        image[j] = updated;
        extrapolated[j] = updated + (updated - old);
    }
}

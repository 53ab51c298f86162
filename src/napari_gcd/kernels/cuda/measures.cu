// The cost, and an upper bound on its excess over the minimum. Each thread sums its pixels in
// double precision.

// Return the penalty of the pairs that a pixel makes with the pixels ahead of it.
INLINE real penalty(const Problem &p, const real *image, integer z, integer y, integer x,
                    bool isotropic) {
    const integer j = p.at(z, y, x);
    real sum = 0;
    NEIGHBOURS(n, FIRST_AHEAD) {
        const Neighbour neighbour = neighbour_at(p, z, y, x, n);
        if (!neighbour.exists) continue;
        const real t = image[j] - image[j + neighbour.flat_offset];
        if (!not_nan(t)) continue;
        sum += isotropic ? (neighbour.inverse_distance * t) * (neighbour.inverse_distance * t)
                         : neighbour.inverse_distance * p.kappa(j + neighbour.flat_offset) *
                               value(p.psi, t);
    }
    return p.strength * p.kappa(j) * (isotropic ? p.kappa(j) * value(p.psi, sqrt(sum)) : sum);
}

KERNEL cost(PROBLEM_PARAMETERS, const real *image, const real *blurred, integer isotropic,
            double *sums) {
    const Problem p = PROBLEM;
    double sum = 0;
    PIXELS(p) {
        const integer j = p.at(z, y, x);
        if (!not_nan(image[j])) continue;
        const real fit = p.weight(j) > 0 ? p.weight(j) * value(p.phi, blurred[j] - p.y[j]) : 0;
        sum += fit + penalty(p, image, z, y, x, PSI >= ABSOLUTE && isotropic);
    }
    sums[thread_number()] = sum;
}

KERNEL gradient_gap(PROBLEM_PARAMETERS, const real *image, double *sums) {
    const Problem p = PROBLEM;
    double sum = 0;
    PIXELS(p) {
        const integer j = p.at(z, y, x);
        const real *row = image + (j - x), pixel = image[j],
                   slope = penalty_parabola(p, {row, row}, z, y, x, pixel).slope;
        sum += pixel_gap(p, slope + p.weight(j) * (pixel - p.y[j]), p.weight(j), pixel);
    }
    sums[thread_number()] = sum;
}

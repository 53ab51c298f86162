// The cost, and the bound on its excess. Each thread sums its pixels in double precision.

// A pixel's share of the penalty: the pairs that it makes with the pixels ahead.
INLINE real penalty(const Problem &p, const real *image, integer z, integer y, integer x, bool isotropic) {
    const integer j = p.at(z, y, x);
    real sum = 0;
    NEIGHBOURS(n, FIRST_AHEAD) {
        const Neighbour near = neighbour(p, z, y, x, n);
        if (!near.exists) continue;
        const real t = image[j] - image[j + near.hop];
        if (!present(t)) continue;
        sum += isotropic ? (near.inverse_distance * t) * (near.inverse_distance * t)
                         : near.inverse_distance * p.kappa(j + near.hop) * value(p.psi, t);
    }
    return p.strength * p.kappa(j) * (isotropic ? p.kappa(j) * value(p.psi, sqrt(sum)) : sum);
}

KERNEL cost(PROBLEM_PARAMETERS, const real *image, const real *fitted, integer isotropic, double *sums) {
    const Problem p = PROBLEM;
    double sum = 0;
    PIXELS(p) {
        const integer j = p.at(z, y, x);
        if (!present(image[j])) continue;
        const real fit = p.weight(j) > 0 ? p.weight(j) * value(p.phi, fitted[j] - p.y[j]) : 0;
        sum += fit + penalty(p, image, z, y, x, PSI >= ABSOLUTE && isotropic);
    }
    sums[thread_number()] = sum;
}

KERNEL gradient_gap(PROBLEM_PARAMETERS, const real *image, double *sums) {
    const Problem p = PROBLEM;
    double sum = 0;
    PIXELS(p) {
        const integer j = p.at(z, y, x);
        const real *row = image + (j - x), own = image[j], slope = penalty_parabola(p, {row, row}, z, y, x, own).slope;
        sum += pixel_gap(p, slope + p.weight(j) * (own - p.y[j]), p.weight(j), own);
    }
    sums[thread_number()] = sum;
}

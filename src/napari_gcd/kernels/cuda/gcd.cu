// Group coordinate descent, in place, with a thread for each pixel of a group. Equation numbers
// are those of McGaffin and Fessler (2015).

// `inner` steps of (15): minimise the parabola with Huber's curvature.
INLINE real smooth_update(const Problem &p, const real *image, integer z, integer y, integer x, integer inner) {
    const integer j = p.at(z, y, x);
    real own = image[j];
    for (integer step = 0; step < inner; step++) {
        const Parabola penalty = penalty_parabola(p, image, z, y, x, own);
        const real residual = own - p.y[j];
        const real fit = p.weight(j) * (p.phi.kind == HUBER ? curvature({HUBER, p.phi.delta, 2}, residual) : 1);
        own = clip(own - (fit * residual + penalty.slope) / (fit + penalty.hessian), p.lo, p.hi);
    }
    return own;
}

// Up to `inner` steps of the dual recursion (28), in the primal form that cpu/gcd.py states, with
// the early exit (29). psi.delta is epsilon.
INLINE real tv_update(const Problem &p, const real *image, integer z, integer y, integer x, integer inner) {
    const integer j = p.at(z, y, x);
    const real old = image[j], w = p.weight(j), residual = old - p.y[j];
    const real strength = p.strength * p.kappa(j);
    real leads[OFFSETS] = {}, move = 0, updated = old;
    for (integer step = 0; step < inner; step++) {
        real slope = 0, hessian = 0;
        NEIGHBOURS(n, FIRST) {
            const Neighbour near = neighbour(p, z, y, x, n);
            if (!near.exists) continue;
            const real t = old - image[j + near.hop];
            if (!present(t)) continue;
            const real inverse = curvature(p.psi, t), slack = larger(p.psi.delta - fabs(t), 0);
            const real omega = near.inverse_distance * p.kappa(j + near.hop) * inverse;
            leads[n] = t + slack * (move + leads[n]) * inverse;
            slope += omega * leads[n];
            hessian += omega;
        }
        move = -(w * residual + strength * slope) / (w + strength * hessian);
        updated = clip(old + move, p.lo, p.hi);
        if (step + 1 == inner) break;

        const real made = updated - old;
        real rise = 0;
        NEIGHBOURS(n, FIRST) {
            const Neighbour near = neighbour(p, z, y, x, n);
            if (!near.exists) continue;
            const real t = old - image[j + near.hop];
            rise += or_zero(near.inverse_distance * p.kappa(j + near.hop) * (fabs(t + made) - fabs(t)));
        }
        if (!(w * made * (residual + real(0.5) * made) + strength * rise > 0)) break;
    }
    return updated;
}

KERNEL gcd_group(PROBLEM_PARAMETERS, real *image, integer pz, integer py, integer px, integer inner) {
    const Problem p = PROBLEM;
    LATTICE(p, pz, py, px, 2, 2, 2) {
        const real updated = PSI == ABSOLUTE ? tv_update(p, image, z, y, x, inner)
                                             : smooth_update(p, image, z, y, x, inner);
        // A missing pixel, or one with no weight and no neighbour, stays as it is.
        if (present(updated)) image[p.at(z, y, x)] = updated;
    }
}

// Group coordinate descent, in place. A block takes a row through both its groups in shared memory.
// Equation numbers are those of McGaffin and Fessler (2015).

// `inner` steps of (15): minimise the parabola with Huber's curvature. The last goes further by the
// factor `relaxation`.
INLINE real smooth_update(const Problem &p, const View &image, integer z, integer y, integer x, integer inner, real relaxation) {
    const integer j = p.at(z, y, x);
    real own = image.own[x];
    for (integer step = 0; step < inner; step++) {
        const Parabola penalty = penalty_parabola(p, image, z, y, x, own);
        const real residual = own - p.y[j];
        const real fit = p.weight(j) * (p.phi.kind == HUBER ? curvature({HUBER, p.phi.delta, 2}, residual) : 1);
        const real move = (fit * residual + penalty.slope) / (fit + penalty.hessian);
        own = clip(own - (step + 1 < inner ? 1 : relaxation) * move, p.lo, p.hi);
    }
    return own;
}

// Up to `inner` steps of the dual recursion (28), in the primal form that cpu/gcd.py states, with
// the early exit (29). psi.delta is epsilon.
INLINE real tv_update(const Problem &p, const View &image, integer z, integer y, integer x, integer inner) {
    const integer j = p.at(z, y, x);
    const real old = image.own[x], w = p.weight(j), residual = old - p.y[j];
    const real strength = p.strength * p.kappa(j);
    real leads[OFFSETS] = {}, move = 0, updated = old;
    for (integer step = 0; step < inner; step++) {
        real slope = 0, hessian = 0;
        NEIGHBOURS(n, FIRST) {
            const Neighbour near = neighbour(p, z, y, x, n);
            if (!near.exists) continue;
            const real t = old - image.at(near, x);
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
            const real t = old - image.at(near, x);
            rise += or_zero(near.inverse_distance * p.kappa(j + near.hop) * (fabs(t + made) - fabs(t)));
        }
        if (!(w * made * (residual + real(0.5) * made) + strength * rise > 0)) break;
    }
    return updated;
}

// Rows come in four colours, 2 pz + py. Two that are not neighbours can share a launch, whose grid
// is then two blocks high. A row that is too long to be `tiled` is updated where it is.
KERNEL gcd_rows(PROBLEM_PARAMETERS, integer tiled, real *image, integer inner, integer first_px, integer last_px,
                integer colour, real relaxation, integer other_colour, real other_relaxation) {
    extern __shared__ real tile[];
    const Problem p = PROBLEM;
    if (blockIdx.y) colour = other_colour, relaxation = other_relaxation;
    ROWS(p, colour / 2, colour % 2) {
        real *row = image + p.at(z, y, 0), *own = tiled ? tile : row;
        if (tiled) COLUMNS(p, 0, 1) own[x] = row[x];
        __syncthreads();
        for (integer px = first_px; px <= last_px; px++) {
            COLUMNS(p, px, 2) {
                const real updated = PSI == ABSOLUTE ? tv_update(p, {row, own}, z, y, x, inner)
                                                     : smooth_update(p, {row, own}, z, y, x, inner, relaxation);
                // A missing pixel, or one with no weight and no neighbour, stays as it is.
                if (present(updated)) own[x] = updated;
            }
            __syncthreads();
        }
        if (tiled) COLUMNS(p, 0, 1) row[x] = own[x];
    }
}

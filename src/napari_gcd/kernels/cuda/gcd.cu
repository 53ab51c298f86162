// Group coordinate descent, in place. A thread block updates both groups of a row, its even and its
// odd pixels, in shared memory. Equation numbers are those of McGaffin and Fessler (2015).

// Return a pixel's value after `inner_steps` steps of (15), each of which minimises the parabola
// with Huber's curvature. The last step is lengthened by the factor `relaxation`.
INLINE real smooth_update(const Problem &p, const RowView &image, integer z, integer y, integer x,
                          integer inner_steps, real relaxation) {
    const integer j = p.at(z, y, x);
    real pixel = image.current_row[x];
    for (integer step = 0; step < inner_steps; step++) {
        const Parabola penalty = penalty_parabola(p, image, z, y, x, pixel);
        const real residual = pixel - p.y[j];
        const real fit =
            p.weight(j) * (p.phi.kind == HUBER ? curvature({HUBER, p.phi.delta, 2}, residual) : 1);
        const real move = (fit * residual + penalty.slope) / (fit + penalty.hessian);
        pixel = clip(pixel - (step + 1 < inner_steps ? 1 : relaxation) * move, p.lo, p.hi);
    }
    return pixel;
}

// Return a pixel's value after up to `inner_steps` steps of the dual recursion (28), with the early
// exit (29). cpu/primal/gcd.py states the primal form that is used: `differences` holds its
// x_j - u_l, and psi.delta is epsilon.
INLINE real tv_update(const Problem &p, const RowView &image, integer z, integer y, integer x,
                      integer inner_steps) {
    const integer j = p.at(z, y, x);
    const real old = image.current_row[x], w = p.weight(j), residual = old - p.y[j];
    const real strength = p.strength * p.kappa(j);
    real differences[OFFSET_COUNT] = {}, move = 0, updated = old;
    for (integer step = 0; step < inner_steps; step++) {
        real slope = 0, hessian = 0;
        NEIGHBOURS(n, FIRST_OFFSET) {
            const Neighbour neighbour = neighbour_at(p, z, y, x, n);
            if (!neighbour.exists) continue;
            const real t = old - image.at(neighbour, x);
            if (!not_nan(t)) continue;
            const real inverse = curvature(p.psi, t), slack = maximum(p.psi.delta - fabs(t), 0);
            const real omega =
                neighbour.inverse_distance * p.kappa(j + neighbour.flat_offset) * inverse;
            differences[n] = t + slack * (move + differences[n]) * inverse;
            slope += omega * differences[n];
            hessian += omega;
        }
        move = -(w * residual + strength * slope) / (w + strength * hessian);
        updated = clip(old + move, p.lo, p.hi);
        if (step + 1 == inner_steps) break;

        // Stop as soon as the move does not raise the pixel's cost.
        const real change = updated - old;
        real penalty_rise = 0;
        NEIGHBOURS(n, FIRST_OFFSET) {
            const Neighbour neighbour = neighbour_at(p, z, y, x, n);
            if (!neighbour.exists) continue;
            const real t = old - image.at(neighbour, x);
            penalty_rise +=
                or_zero(neighbour.inverse_distance * p.kappa(j + neighbour.flat_offset) *
                        (fabs(t + change) - fabs(t)));
        }
        if (!(w * change * (residual + real(0.5) * change) + strength * penalty_rise > 0)) break;
    }
    return updated;
}

// Update the rows of one colour, 2 pz + py, and within them the column parities from `first_px` to
// `last_px`. Two colours that are not neighbours can share a launch, whose grid is then two thread
// blocks high. Rows that are too long for shared memory are updated in the image itself.
KERNEL gcd_rows(PROBLEM_PARAMETERS, integer use_shared, real *image, integer inner_steps,
                integer first_px, integer last_px, integer colour, real relaxation,
                integer other_colour, real other_relaxation) {
    extern __shared__ real shared_row[];
    const Problem p = PROBLEM;
    if (blockIdx.y) colour = other_colour, relaxation = other_relaxation;
    ROWS(p, colour / 2, colour % 2) {
        real *row = image + p.at(z, y, 0), *current_row = use_shared ? shared_row : row;
        if (use_shared) COLUMNS(p, 0, 1) current_row[x] = row[x];
        __syncthreads();
        for (integer px = first_px; px <= last_px; px++) {
            COLUMNS(p, px, 2) {
                const real updated =
                    PSI == ABSOLUTE
                        ? tv_update(p, {row, current_row}, z, y, x, inner_steps)
                        : smooth_update(p, {row, current_row}, z, y, x, inner_steps, relaxation);
                // A missing pixel, or one with no weight and no neighbour, stays as it is.
                if (not_nan(updated)) current_row[x] = updated;
            }
            __syncthreads();
        }
        if (use_shared) COLUMNS(p, 0, 1) row[x] = current_row[x];
    }
}

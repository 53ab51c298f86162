// Group coordinate ascent on the dual problem, which has a variable v for each pair of neighbours.
// A pixel owns the pairs that it makes with the pixels ahead of it. C takes the pairs' differences,
// and `image` is y - C'v / w, before it is clipped to the bounds.
//
// A cell is 2 x 2 rows. A thread block updates all of a cell's pairs in shared memory, in the same
// order as cpu/dual/dual_sweep.py.

struct Dual : Problem {
    real *image;
    real *v;  // one image for each direction
    // v plus its momentum term, from which the next sweep starts. Without momentum, v itself.
    real *extrapolated;
    real weight_floor;
    bool isotropic, bounds_active;

    INLINE integer size() const { return depth * height * width; }
    // Return 1 / w. A weight below `weight_floor` is topped up by a pull towards the anchor image.
    INLINE real inverse_weight(integer j) const {
        return weights ? 1 / maximum(weight_floor, weights[j]) : real(1);
    }
    INLINE real clipped_pixel(integer j) const { return clip(image[j], box_lo, box_hi); }
    INLINE real clip_to_bounds(real x) const { return bounds_active ? clip(x, box_lo, box_hi) : x; }
    // Return the radius of the ball that holds a pixel's dual vector, for isotropic TV.
    INLINE real radius(integer j) const { return strength * kappa(j) * kappa(j); }

    // Store a new dual variable, and return by how much it differs from the sweep's start.
    INLINE real commit(integer v_index, real updated, real momentum) const {
        const real change = updated - extrapolated[v_index],
                   next_start = updated + momentum * (updated - v[v_index]);
        v[v_index] = updated;
        extrapolated[v_index] = next_start;
        return change;
    }
};

#define DUAL_PARAMETERS                                                              \
    PROBLEM_PARAMETERS, real *image, real *v, real *extrapolated, real weight_floor, \
        integer isotropic, integer bounds_active
#define DUAL Dual{PROBLEM, image, v, extrapolated, weight_floor, isotropic != 0, bounds_active != 0}

// The rows of a cell, either in shared memory or in the image itself.
struct Cell {
    real *corner;
    integer plane_stride, row_stride;

    INLINE real &at(int dz, int dy, integer x) const {
        return corner[dz * plane_stride + dy * row_stride + x];
    }
};

// Return C'v at a pixel.
INLINE real adjoint_difference(const Dual &p, const real *v, integer z, integer y, integer x) {
    integer v_index = p.at(z, y, x);
    real outflow = 0;
    NEIGHBOURS(n, FIRST_AHEAD) {
        const Neighbour behind = neighbour_at(p, z, y, x, OFFSET_COUNT - 1 - n);
        if (!behind.in_stencil) continue;
        const real net = v[v_index] - (behind.exists ? v[v_index + behind.flat_offset] : real(0));
        outflow += p.isotropic ? behind.inverse_distance * net : net;
        v_index += p.size();
    }
    return outflow;
}

// Compute a pixel afresh from the dual variables, so that rounding errors cannot accumulate.
INLINE real rebuild_pixel(const Dual &p, const real *anchor, integer z, integer y, integer x) {
    const integer j = p.at(z, y, x);
    const real measured = p.y[j] + 0 * p.y[j];  // turns Inf into NaN, as both are missing
    const real start = anchor ? anchor[j] : measured,
               outflow = adjoint_difference(p, p.extrapolated, z, y, x);
    return start + (p.weight(j) * (measured - start) - outflow) * p.inverse_weight(j);
}

// Solve v = limit psi'(q) and q + h v = target for v. Each step replaces psi by its parabola with
// Huber's curvature, and `q` starts as the pair's current difference.
INLINE real smooth_dual(const Curve &psi, real target, real q, real h, real limit) {
    real omega = 0;
#pragma unroll 1
    for (int step = 0; step < PAIR_STEPS; step++) {
        omega = limit * curvature(psi, q);
        q = target / (1 + h * omega);
    }
    return omega * q;
}

// Maximise over the pairs of the cell at (z, y), one direction after another.
INLINE void update_pairs(const Dual &p, const Cell &cell, integer z, integer y, real momentum,
                         real damping) {
    integer direction_start = 0;
    NEIGHBOURS(n, FIRST_AHEAD) {
        const Neighbour direction = neighbour_at(p, z, y, 0, n);
        if (!direction.in_stencil) continue;
        // Pairs along a row share pixels, and so come in two colours.
        const int first_dy = direction.dy < 0, colours = direction.dz || direction.dy ? 1 : 2;
        for (int px = 0; px < colours; px++) {
            COLUMNS(p, px, colours) {
                if (y + first_dy >= p.height || !neighbour_at(p, z, y + first_dy, x, n).exists)
                    continue;
                const integer j = p.at(z, y + first_dy, x), l = j + direction.flat_offset,
                              v_index = direction_start + j;
                real &pixel = cell.at(0, first_dy, x),
                     &partner = cell.at(direction.dz, first_dy + direction.dy, x + direction.dx);
                const real t = p.clip_to_bounds(pixel) - p.clip_to_bounds(partner),
                           inverse_w = p.inverse_weight(j), partner_inverse_w = p.inverse_weight(l);
                const real h = damping * (inverse_w + partner_inverse_w);
                real limit = p.strength * direction.inverse_distance * p.kappa(j) * p.kappa(l),
                     updated = p.extrapolated[v_index] + t / h;
                if (PSI == HUBER) {
                    updated = (h * p.extrapolated[v_index] + t) * limit / (h * limit + 1);
                    limit *= p.psi.delta;
                } else if (PSI != ABSOLUTE) {
                    updated = smooth_dual(p.psi, h * p.extrapolated[v_index] + t, t, h, limit);
                    limit = fabs(updated);
                }
                const real change =
                    p.commit(v_index, not_nan(t) ? clip(updated, -limit, limit) : 0, momentum);
                pixel -= change * inverse_w;
                partner += change * partner_inverse_w;
            }
            __syncthreads();
        }
        direction_start += p.size();
    }
}

// For isotropic TV, take a projected gradient step on the dual vector of one star: a pixel of the
// cell's first row, with the pairs that it owns.
INLINE void update_star(const Dual &p, const Cell &cell, integer z, integer y, integer x,
                        real momentum) {
    const integer j = p.at(z, y, x);
    const real inverse_w = p.inverse_weight(j), pixel = p.clip_to_bounds(cell.at(0, 0, x));
    real duals[OFFSET_COUNT], coefficient_sum = 0, max_partner_term = 0;
    real norm_squared = 0, outflow = 0;
    NEIGHBOURS(n, FIRST_AHEAD) {
        const Neighbour neighbour = neighbour_at(p, z, y, x, n);
        if (!neighbour.in_stencil) continue;
        const real partner =
            neighbour.exists
                ? p.clip_to_bounds(cell.at(neighbour.dz, neighbour.dy, x + neighbour.dx))
                : quiet_nan();
        const real coefficient = neighbour.inverse_distance * neighbour.inverse_distance;
        duals[n] = neighbour.inverse_distance * (pixel - partner);
        coefficient_sum += coefficient;
        if (!p.weights) max_partner_term = maximum(max_partner_term, coefficient);
        else if (not_nan(partner))
            max_partner_term = maximum(
                max_partner_term, coefficient * p.inverse_weight(j + neighbour.flat_offset));
    }
    const real step = 1 / (coefficient_sum * inverse_w + max_partner_term);

    integer v_index = j;
    NEIGHBOURS(n, FIRST_AHEAD) {
        if (!neighbour_at(p, z, y, x, n).in_stencil) continue;
        duals[n] = or_zero(p.extrapolated[v_index] + step * duals[n]);
        norm_squared += duals[n] * duals[n];
        v_index += p.size();
    }
    const real norm = sqrt(norm_squared), shrink = norm > p.radius(j) ? p.radius(j) / norm : 1;

    v_index = j;
    NEIGHBOURS(n, FIRST_AHEAD) {
        const Neighbour neighbour = neighbour_at(p, z, y, x, n);
        if (!neighbour.in_stencil) continue;
        const real change =
            neighbour.inverse_distance * p.commit(v_index, shrink * duals[n], momentum);
        if (neighbour.exists)
            cell.at(neighbour.dz, neighbour.dy, x + neighbour.dx) +=
                change * p.inverse_weight(j + neighbour.flat_offset);
        outflow += change;
        v_index += p.size();
    }
    cell.at(0, 0, x) -= outflow * inverse_w;
}

// Loop over the rows of a cell that are within the image. The fourth is skipped unless there are
// diagonal pairs or `all` is set, as it is for rebuilding.
#define CELL_ROWS(all)                                        \
    for (int dz = 0; dz < 2 && z + dz < p.depth; dz++)        \
        for (int dy = 0; dy < 2 && y + dy < p.height; dy++)   \
            if (DIAGONALS || (all) || !(dz && dy))

// Update the cells of one colour, 2 pz + py. Those of colour 0 cover the image, so they also
// rebuild it.
KERNEL dual_cells(DUAL_PARAMETERS, const real *anchor, integer has_anchor, real damping,
                  integer use_shared, integer colour, real momentum) {
    extern __shared__ real shared_rows[];
    const Dual p = DUAL;
    ROWS(p, colour / 2, colour % 2) {
        const Cell in_image{image + p.at(z, y, 0), p.at(1, 0, 0), width};
        const Cell cell =
            use_shared ? Cell{shared_rows, (height > 1 ? 2 : 1) * width, width} : in_image;
        if (!colour) {
            CELL_ROWS(true)
                COLUMNS(p, 0, 1)
                    cell.at(dz, dy, x) =
                        rebuild_pixel(p, has_anchor ? anchor : nullptr, z + dz, y + dy, x);
        } else if (use_shared) {
            CELL_ROWS(false) COLUMNS(p, 0, 1) cell.at(dz, dy, x) = in_image.at(dz, dy, x);
        }
        __syncthreads();
        if (!DIAGONALS && PSI == ABSOLUTE && p.isotropic) {
            for (int px = 0; px < 2; px++) {
                COLUMNS(p, px, 2) update_star(p, cell, z, y, x, momentum);
                __syncthreads();
            }
        } else {
            update_pairs(p, cell, z, y, momentum, damping);
        }
        if (use_shared)
            CELL_ROWS(!colour)
                COLUMNS(p, 0, 1) in_image.at(dz, dy, x) = cell.at(dz, dy, x);
    }
}

// Write `image`, clipped to the box, to `out`.
KERNEL dual_image(PROBLEM_PARAMETERS, const real *image, real *out) {
    const Problem p = PROBLEM;
    PIXELS(p) out[p.at(z, y, x)] = clip(image[p.at(z, y, x)], p.box_lo, p.box_hi);
}

// Sum the duality gap from terms that are never negative, so that nothing cancels.
KERNEL dual_gap(DUAL_PARAMETERS, double *sums) {
    const Dual p = DUAL;
    double sum = 0;
    PIXELS(p) {
        const integer j = p.at(z, y, x);
        const real pixel = p.clipped_pixel(j), w = p.weight(j);
        if (!not_nan(pixel)) continue;
        real excess =
            pixel_gap(p, w * (pixel - p.y[j]) + adjoint_difference(p, p.v, z, y, x), w, pixel);
        real squares = 0;
        integer v_index = j - p.size();
        NEIGHBOURS(n, FIRST_AHEAD) {
            const Neighbour neighbour = neighbour_at(p, z, y, x, n);
            if (neighbour.in_stencil) v_index += p.size();
            if (!neighbour.exists) continue;
            const real t = or_zero(pixel - p.clipped_pixel(j + neighbour.flat_offset)),
                       dual = p.v[v_index];
            if (p.isotropic) {
                excess -= dual * neighbour.inverse_distance * t;
                squares += (neighbour.inverse_distance * t) * (neighbour.inverse_distance * t);
            } else {
                const real limit = p.strength * neighbour.inverse_distance * p.kappa(j) *
                                   p.kappa(j + neighbour.flat_offset);
                const real conjugate =
                    PSI == HUBER && limit > 0 ? real(0.5) * dual * (dual / limit) : 0;
                excess += limit * value(p.psi, t) + conjugate - dual * t;
            }
        }
        sum += excess + p.radius(j) * sqrt(squares);
    }
    sums[thread_number()] = sum;
}

// Group coordinate ascent on the dual. A pixel owns the pairs that it makes with the pixels ahead.
// `image` is y - C'v / w, before it is clipped to the bounds. A cell is 2 x 2 rows, which a block
// takes through all their pairs in shared memory, in the order of cpu/ascent.py.

struct Dual : Problem {
    real *image;
    real *v;     // an image for each direction
    real *extrapolated;  // v carried on by its momentum, from which the next sweep starts; or v itself
    real floor;
    bool isotropic, bounded;

    INLINE integer size() const { return depth * height * width; }
    // 1 / w. The anchor tops up a weight that is below the floor.
    INLINE real inverse_weight(integer j) const { return weights ? 1 / larger(floor, weights[j]) : real(1); }
    INLINE real boxed(integer j) const { return clip(image[j], box_lo, box_hi); }
    INLINE real seen(real x) const { return bounded ? clip(x, box_lo, box_hi) : x; }
    INLINE real radius(integer j) const { return strength * kappa(j) * kappa(j); }

    // Store a new dual variable, and return by how much it differs from the sweep's start.
    INLINE real commit(integer e, real updated, real momentum) const {
        const real change = updated - extrapolated[e], ahead = updated + momentum * (updated - v[e]);
        v[e] = updated;
        extrapolated[e] = ahead;
        return change;
    }
};

#define DUAL_PARAMETERS \
    PROBLEM_PARAMETERS, real *image, real *v, real *extrapolated, real least, integer isotropic, integer bounded
#define DUAL Dual{PROBLEM, image, v, extrapolated, least, isotropic != 0, bounded != 0}

// The image within a cell: a tile, or the rows where they are.
struct Cell {
    real *corner;
    integer plane, row;

    INLINE real &at(int dz, int dy, integer x) const { return corner[dz * plane + dy * row + x]; }
};

// C'v at a pixel.
INLINE real outflow(const Dual &p, const real *v, integer z, integer y, integer x) {
    integer e = p.at(z, y, x);
    real flow = 0;
    NEIGHBOURS(n, FIRST_AHEAD) {
        const Neighbour behind = neighbour(p, z, y, x, OFFSETS - 1 - n);
        if (!behind.listed) continue;
        const real net = v[e] - (behind.exists ? v[e + behind.hop] : real(0));
        flow += p.isotropic ? behind.inverse_distance * net : net;
        e += p.size();
    }
    return flow;
}

// The image afresh from the dual variables, so that rounding cannot pile up in it.
INLINE real rebuilt(const Dual &p, const real *anchor, integer z, integer y, integer x) {
    const integer j = p.at(z, y, x);
    const real given = p.y[j] + 0 * p.y[j];  // Inf is missing too
    const real start = anchor ? anchor[j] : given, flow = outflow(p, p.extrapolated, z, y, x);
    return start + (p.weight(j) * (given - start) - flow) * p.inverse_weight(j);
}

// v = limit psi'(q), where q + h v = free, by Huber's parabolas from the present difference on.
INLINE real smooth_dual(const Curve &psi, real free, real q, real h, real limit) {
    real bend = 0;
#pragma unroll 1
    for (int step = 0; step < PAIR_STEPS; step++) {
        bend = limit * curvature(psi, q);
        q = free / (1 + h * bend);
    }
    return bend * q;
}

// Maximise over the pairs of the cell at (z, y), one direction after another.
INLINE void pairs(const Dual &p, const Cell &cell, integer z, integer y, real momentum, real damping) {
    integer first = 0;
    NEIGHBOURS(n, FIRST_AHEAD) {
        const Neighbour way = neighbour(p, z, y, 0, n);
        if (!way.listed) continue;
        // Pairs along a row share pixels, and so come in two colours.
        const int from = way.dy < 0, colours = way.dz || way.dy ? 1 : 2;
        for (int px = 0; px < colours; px++) {
            COLUMNS(p, px, colours) {
                if (y + from >= p.height || !neighbour(p, z, y + from, x, n).exists) continue;
                const integer j = p.at(z, y + from, x), l = j + way.hop, e = first + j;
                real &here = cell.at(0, from, x), &there = cell.at(way.dz, from + way.dy, x + way.dx);
                const real t = p.seen(here) - p.seen(there), own = p.inverse_weight(j), other = p.inverse_weight(l);
                const real h = damping * (own + other);
                real limit = p.strength * way.inverse_distance * p.kappa(j) * p.kappa(l), updated = p.extrapolated[e] + t / h;
                if (PSI == HUBER) {
                    updated = (h * p.extrapolated[e] + t) * limit / (h * limit + 1);
                    limit *= p.psi.delta;
                } else if (PSI != ABSOLUTE) {
                    updated = smooth_dual(p.psi, h * p.extrapolated[e] + t, t, h, limit);
                    limit = fabs(updated);
                }
                const real change = p.commit(e, present(t) ? clip(updated, -limit, limit) : 0, momentum);
                here -= change * own;
                there += change * other;
            }
            __syncthreads();
        }
        first += p.size();
    }
}

// A projected gradient step on the vector that a pixel of the cell's first row owns.
INLINE void star(const Dual &p, const Cell &cell, integer z, integer y, integer x, real momentum) {
    const integer j = p.at(z, y, x);
    const real own = p.inverse_weight(j), seen = p.seen(cell.at(0, 0, x));
    real ts[OFFSETS], sum = 0, others = 0, squares = 0, flow = 0;
    NEIGHBOURS(n, FIRST_AHEAD) {
        const Neighbour near = neighbour(p, z, y, x, n);
        if (!near.listed) continue;
        const real partner = near.exists ? p.seen(cell.at(near.dz, near.dy, x + near.dx)) : absent();
        const real square = near.inverse_distance * near.inverse_distance;
        ts[n] = near.inverse_distance * (seen - partner);
        sum += square;
        if (!p.weights) others = larger(others, square);
        else if (present(partner)) others = larger(others, square * p.inverse_weight(j + near.hop));
    }
    const real step = 1 / (sum * own + others);

    integer e = j;
    NEIGHBOURS(n, FIRST_AHEAD) {
        if (!neighbour(p, z, y, x, n).listed) continue;
        ts[n] = or_zero(p.extrapolated[e] + step * ts[n]);
        squares += ts[n] * ts[n];
        e += p.size();
    }
    const real norm = sqrt(squares), shrink = norm > p.radius(j) ? p.radius(j) / norm : 1;

    e = j;
    NEIGHBOURS(n, FIRST_AHEAD) {
        const Neighbour near = neighbour(p, z, y, x, n);
        if (!near.listed) continue;
        const real change = near.inverse_distance * p.commit(e, shrink * ts[n], momentum);
        if (near.exists) cell.at(near.dz, near.dy, x + near.dx) += change * p.inverse_weight(j + near.hop);
        flow += change;
        e += p.size();
    }
    cell.at(0, 0, x) -= flow * own;
}

// The rows of a cell that exist. Only diagonal pairs, and the rebuilding, reach the fourth.
#define CELL_ROWS(all)                                        \
    for (int dz = 0; dz < 2 && z + dz < p.depth; dz++)        \
        for (int dy = 0; dy < 2 && y + dy < p.height; dy++)   \
            if (DIAGONALS || (all) || !(dz && dy))

// The cells of one colour, 2 pz + py. The first colour covers the image, and rebuilds it.
KERNEL dual_cells(DUAL_PARAMETERS, const real *anchor, integer anchored, real damping, integer tiled, integer colour, real momentum) {
    extern __shared__ real tile[];
    const Dual p = DUAL;
    ROWS(p, colour / 2, colour % 2) {
        const Cell home{image + p.at(z, y, 0), p.at(1, 0, 0), width};
        const Cell cell = tiled ? Cell{tile, (height > 1 ? 2 : 1) * width, width} : home;
        if (!colour) {
            CELL_ROWS(true) COLUMNS(p, 0, 1) cell.at(dz, dy, x) = rebuilt(p, anchored ? anchor : nullptr, z + dz, y + dy, x);
        } else if (tiled) {
            CELL_ROWS(false) COLUMNS(p, 0, 1) cell.at(dz, dy, x) = home.at(dz, dy, x);
        }
        __syncthreads();
        if (!DIAGONALS && PSI == ABSOLUTE && p.isotropic) {
            for (int px = 0; px < 2; px++) {
                COLUMNS(p, px, 2) star(p, cell, z, y, x, momentum);
                __syncthreads();
            }
        } else {
            pairs(p, cell, z, y, momentum, damping);
        }
        if (tiled) CELL_ROWS(!colour) COLUMNS(p, 0, 1) home.at(dz, dy, x) = cell.at(dz, dy, x);
    }
}

KERNEL dual_image(PROBLEM_PARAMETERS, const real *image, real *out) {
    const Problem p = PROBLEM;
    PIXELS(p) out[p.at(z, y, x)] = clip(image[p.at(z, y, x)], p.box_lo, p.box_hi);
}

// The duality gap, as a sum of terms none of which is negative, so that nothing cancels.
KERNEL dual_gap(DUAL_PARAMETERS, double *sums) {
    const Dual p = DUAL;
    double sum = 0;
    PIXELS(p) {
        const integer j = p.at(z, y, x);
        const real own = p.boxed(j), w = p.weight(j);
        if (!present(own)) continue;
        real excess = pixel_gap(p, w * (own - p.y[j]) + outflow(p, p.v, z, y, x), w, own), squares = 0;
        integer e = j - p.size();
        NEIGHBOURS(n, FIRST_AHEAD) {
            const Neighbour near = neighbour(p, z, y, x, n);
            if (near.listed) e += p.size();
            if (!near.exists) continue;
            const real t = or_zero(own - p.boxed(j + near.hop)), dual = p.v[e];
            if (p.isotropic) {
                excess -= dual * near.inverse_distance * t;
                squares += (near.inverse_distance * t) * (near.inverse_distance * t);
            } else {
                const real limit = p.strength * near.inverse_distance * p.kappa(j) * p.kappa(j + near.hop);
                const real conjugate = PSI == HUBER && limit > 0 ? real(0.5) * dual * (dual / limit) : 0;
                excess += limit * value(p.psi, t) + conjugate - dual * t;
            }
        }
        sum += excess + p.radius(j) * sqrt(squares);
    }
    sums[thread_number()] = sum;
}

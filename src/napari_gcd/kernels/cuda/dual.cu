// Group coordinate ascent on the dual. A pixel owns the pairs that it makes with the pixels ahead.
// `image` is y - C'v / w, before it is clipped to the bounds.

struct Dual : Problem {
    real *image;
    real *v;     // an image for each direction
    real *lead;  // v carried on by its momentum, from which the next sweep starts; or v itself
    real floor;
    bool isotropic, bounded;

    INLINE integer size() const { return depth * height * width; }
    // 1 / w. The anchor tops up a weight that is below the floor.
    INLINE real inverse_weight(integer j) const { return weights ? 1 / larger(floor, weights[j]) : real(1); }
    INLINE real boxed(integer j) const { return clip(image[j], box_lo, box_hi); }
    INLINE real seen(integer j) const { return bounded ? boxed(j) : image[j]; }
    INLINE real radius(integer j) const { return strength * kappa(j) * kappa(j); }

    // Store a new dual variable, and return by how much it differs from the sweep's start.
    INLINE real commit(integer e, real updated, real momentum) const {
        const real change = updated - lead[e], ahead = updated + momentum * (updated - v[e]);
        v[e] = updated;
        lead[e] = ahead;
        return change;
    }
};

#define DUAL_PARAMETERS \
    PROBLEM_PARAMETERS, real *image, real *v, real *lead, real least, integer isotropic, integer bounded
#define DUAL Dual{PROBLEM, image, v, lead, least, isotropic != 0, bounded != 0}
#define GROUP_PARAMETERS integer z0, integer y0, integer x0, integer zs, integer ys, integer xs
#define GROUP(p) LATTICE(p, z0, y0, x0, zs, ys, xs)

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

// Compute the image afresh from the dual variables, so that rounding cannot pile up in it.
KERNEL dual_rebuild(DUAL_PARAMETERS, GROUP_PARAMETERS, const real *anchor, integer anchored) {
    const Dual p = DUAL;
    GROUP(p) {
        const integer j = p.at(z, y, x);
        const real given = p.y[j] + 0 * p.y[j];  // Inf is missing too
        const real start = anchored ? anchor[j] : given, flow = outflow(p, p.lead, z, y, x);
        image[j] = start + (p.weight(j) * (given - start) - flow) * p.inverse_weight(j);
    }
}

// Maximise over each pair of a group, in direction k.
KERNEL dual_pairs(DUAL_PARAMETERS, GROUP_PARAMETERS, real momentum, integer k, integer dz, integer dy, integer dx, real inverse_distance, real damping) {
    const Dual p = DUAL;
    GROUP(p) {
        if (!p.holds(z + dz, y + dy, x + dx)) continue;
        const integer j = p.at(z, y, x), l = j + p.at(dz, dy, dx), e = k * p.size() + j;
        const real t = p.seen(j) - p.seen(l), own = p.inverse_weight(j), other = p.inverse_weight(l);
        const real h = damping * (own + other);
        real limit = p.strength * inverse_distance * p.kappa(j) * p.kappa(l), updated = p.lead[e] + t / h;
        if (PSI == HUBER) {
            updated = (h * p.lead[e] + t) * limit / (h * limit + 1);
            limit *= p.psi.delta;
        }
        const real change = p.commit(e, present(t) ? clip(updated, -limit, limit) : 0, momentum);
        image[j] -= change * own;
        image[l] += change * other;
    }
}

#if !DIAGONALS
// A projected gradient step on the vector that each pixel of a group owns.
KERNEL dual_stars(DUAL_PARAMETERS, GROUP_PARAMETERS, real momentum) {
    const Dual p = DUAL;
    GROUP(p) {
        const integer j = p.at(z, y, x);
        const real own = p.inverse_weight(j), seen = p.seen(j);
        real ts[OFFSETS], sum = 0, others = 0, squares = 0, flow = 0;
        NEIGHBOURS(n, FIRST_AHEAD) {
            const Neighbour near = neighbour(p, z, y, x, n);
            if (!near.listed) continue;
            const real partner = near.exists ? p.seen(j + near.hop) : absent();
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
            ts[n] = or_zero(p.lead[e] + step * ts[n]);
            squares += ts[n] * ts[n];
            e += p.size();
        }
        const real norm = sqrt(squares), shrink = norm > p.radius(j) ? p.radius(j) / norm : 1;

        e = j;
        NEIGHBOURS(n, FIRST_AHEAD) {
            const Neighbour near = neighbour(p, z, y, x, n);
            if (!near.listed) continue;
            const real change = near.inverse_distance * p.commit(e, shrink * ts[n], momentum);
            if (near.exists) image[j + near.hop] += change * p.inverse_weight(j + near.hop);
            flow += change;
            e += p.size();
        }
        image[j] -= flow * own;
    }
}
#endif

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

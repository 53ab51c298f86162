// The projector. Both directions gather, so there are no atomics: a thread for each ray adds up
// voxels, and a thread for each voxel adds up rays. They take their weights from one formula.

struct Beam {
    const real *cosines, *sines, *source_heights;
    integer rows, columns, slices, taps;
    real center, inverse_source_distance;  // 1 / distance, or 0 for a parallel beam
    bool cone;
    real center_row;

    INLINE real half() const { return real(0.5) * (columns - 1); }
};

#define BEAM_PARAMETERS                                                                        \
    const real *cosines, const real *sines, const real *source_heights, integer rows, integer columns, \
    integer slices, integer taps, real center, real inverse_source_distance, integer cone, real center_row
#define BEAM Beam{cosines, sines, source_heights, rows, columns, slices, taps, center, inverse_source_distance, cone != 0, center_row}

INLINE real triangle(real offset, real width) { return larger(0, 1 - fabs(offset) / width); }

struct Shadow {
    real place, width, height, magnification;
};

INLINE Shadow shadow(const Beam &b, integer view, integer r, integer c, bool filtered) {
    const real cosine = b.cosines[view], sine = b.sines[view], x = c - b.half(), y = b.half() - r;
    const real m = 1 / (1 + (y * cosine - x * sine) * b.inverse_source_distance), place = b.center + m * (x * cosine + y * sine);
    const real across = x * b.inverse_source_distance - sine, along = y * b.inverse_source_distance + cosine, longer = larger(fabs(across), fabs(along));
    if (filtered) return {place, 1, m * m, m};
    return {place, m * m * longer, real(sqrt(across * across + along * along)) / longer, m};
}

// Joseph's walk: one step for each row, or each column, whichever the ray crosses more of.
INLINE real ray_sum(const Beam &b, const real *image, integer view, integer row, integer column) {
    const real cosine = b.cosines[view], sine = b.sines[view], t = column - b.center;
    const real dx = t * b.inverse_source_distance * cosine - sine, dy = t * b.inverse_source_distance * sine + cosine;
    const bool steep = fabs(dy) >= fabs(dx);
    const integer reach = b.inverse_source_distance > 0 ? 2 : 1, plane = b.columns * b.columns;
    real sum = 0;
    for (integer n = 0; n < b.columns; n++) {
        const real crossing = steep ? b.half() + t * cosine + (b.half() - n - t * sine) * dx / dy
                                    : b.half() - t * sine - (n - b.half() - t * cosine) * dy / dx;
        const integer before = (integer)floor(crossing);
        for (integer other = before + 1 - reach; other <= before + reach; other++) {
            if (other < 0 || other >= b.columns) continue;
            const integer r = steep ? n : other, c = steep ? other : n;
            const Shadow s = shadow(b, view, r, c, false);
            const real weight = s.height * triangle(s.place - column, s.width), *voxels = image + r * b.columns + c;
            if (!b.cone) {
                sum += weight * voxels[row * plane];
                continue;
            }
            const real z = (row - b.center_row) / s.magnification + b.source_heights[view];
            for (integer k = (integer)floor(z), last = k + 1; k <= last; k++)
                if (k >= 0 && k < b.slices) sum += weight * triangle(z - k, 1) * voxels[k * plane];
        }
    }
    return sum;
}

INLINE real voxel_sum(const Beam &b, const real *rays, integer view, integer z, integer r, integer c, bool filtered) {
    const Shadow s = shadow(b, view, r, c, filtered);
    const real place = b.cone ? b.center_row + s.magnification * (z - b.source_heights[view]) : real(z);
    const real width = b.cone && !filtered ? s.magnification : real(1);
    const integer top = (integer)floor(place - width) + 1, left = (integer)floor(s.place - s.width) + 1;
    real sum = 0;
    for (integer row = top; row < top + (b.cone ? b.taps : 1); row++)
        for (integer column = left; column < left + b.taps; column++)
            if (row >= 0 && row < b.rows && column >= 0 && column < b.columns)
                sum += triangle(place - row, width) * triangle(s.place - column, s.width) * rays[row * b.columns + column];
    return s.height * sum;
}

// The views from `first` to `last`, into their places in `rays`.
KERNEL project(BEAM_PARAMETERS, const real *image, real *rays, integer first, integer last) {
    const Beam b = BEAM;
    ALONG(n, z, last - first) ALONG(row, y, rows) ALONG(column, x, columns)
        rays[((first + n) * rows + row) * columns + column] = ray_sum(b, image, first + n, row, column);
}

// Add those views to the slices from `low` to `high`. `rays` starts with the first of them.
KERNEL backproject(BEAM_PARAMETERS, real *image, const real *rays, integer filtered, integer first, integer last,
                   integer low, integer high) {
    const Beam b = BEAM;
    ALONG(n, z, high - low) ALONG(r, y, columns) ALONG(c, x, columns) {
        const integer z = low + n;
        real sum = 0;
        for (integer view = first; view < last; view++)
            sum += voxel_sum(b, rays + (view - first) * rows * columns, view, z, r, c, filtered);
        image[(z * columns + r) * columns + c] += sum;
    }
}

// ADU's update of one view's dual variables. `back` gets what is to be backprojected.
KERNEL update_duals(BEAM_PARAMETERS, const real *image, const real *y, const real *weights, const real *majorizer,
              real *duals, real *back, real mu, integer view) {
    const Beam b = BEAM;
    ALONG(row, y, rows) ALONG(column, x, columns) {
        const integer ray = (view * rows + row) * columns + column;
        const real m = majorizer[cone ? ray : view * columns + column], w = weights[ray], old = duals[ray];
        duals[ray] = w * (mu * (ray_sum(b, image, view, row, column) - y[ray]) + m * old) / (w * m + mu);
        back[row * columns + column] = (old - duals[ray]) / mu;
    }
}

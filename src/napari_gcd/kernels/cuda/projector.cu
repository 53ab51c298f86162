// The CT projector. Both directions gather, so there are no atomics: to project, a thread for each
// ray adds up voxels, and to backproject, a thread for each voxel adds up rays. Both take their
// weights from voxel_footprint. Within a slice, (r, c) is a voxel's row and column; `row` and
// `column` are the detector's.

// The geometry, as Beam in model/geometry.py.
struct Beam {
    const real *cosines, *sines, *source_heights;
    integer rows, columns, slices, taps;
    real center, inverse_source_distance;  // 1 / distance, or 0 for a parallel beam
    bool cone;
    real center_row;

    // Return the index of a slice's centre, along either of its axes.
    INLINE real middle() const { return real(0.5) * (columns - 1); }
};

#define BEAM_PARAMETERS                                                                           \
    const real *cosines, const real *sines, const real *source_heights, integer rows,             \
        integer columns, integer slices, integer taps, real center, real inverse_source_distance, \
        integer cone, real center_row
#define BEAM                                                                  \
    Beam{cosines, sines, source_heights, rows, columns, slices, taps, center, \
         inverse_source_distance, cone != 0, center_row}

INLINE real triangle(real offset, real width) { return maximum(0, 1 - fabs(offset) / width); }

// The triangle that a voxel casts on a detector row. `width` is half of its base.
struct Footprint {
    real center_column, width, height, magnification;
};

// Return the footprint of the voxel (r, c) in one view. With `filtered`, return the weights of
// filtered backprojection instead: linear interpolation, times the squared magnification.
INLINE Footprint voxel_footprint(const Beam &b, integer view, integer r, integer c, bool filtered) {
    const real cosine = b.cosines[view], sine = b.sines[view], x = c - b.middle(),
               y = b.middle() - r;
    const real m = 1 / (1 + (y * cosine - x * sine) * b.inverse_source_distance),
               center_column = b.center + m * (x * cosine + y * sine);
    const real across = x * b.inverse_source_distance - sine,
               along = y * b.inverse_source_distance + cosine,
               major = maximum(fabs(across), fabs(along));
    if (filtered) return {center_column, 1, m * m, m};
    return {center_column, m * m * major, real(sqrt(across * across + along * along)) / major, m};
}

// Return the sum along one ray by Joseph's method, which takes one step for each row of the slice,
// or for each column, whichever the ray crosses more of.
INLINE real ray_sum(const Beam &b, const real *image, integer view, integer row, integer column) {
    const real cosine = b.cosines[view], sine = b.sines[view], t = column - b.center;
    const real dx = t * b.inverse_source_distance * cosine - sine,
               dy = t * b.inverse_source_distance * sine + cosine;
    const bool steep = fabs(dy) >= fabs(dx);
    const integer reach = b.inverse_source_distance > 0 ? 2 : 1, plane = b.columns * b.columns;
    real sum = 0;
    for (integer n = 0; n < b.columns; n++) {
        const real crossing = steep
                                  ? b.middle() + t * cosine + (b.middle() - n - t * sine) * dx / dy
                                  : b.middle() - t * sine - (n - b.middle() - t * cosine) * dy / dx;
        const integer before = (integer)floor(crossing);
        for (integer across_index = before + 1 - reach; across_index <= before + reach;
             across_index++) {
            if (across_index < 0 || across_index >= b.columns) continue;
            const integer r = steep ? n : across_index, c = steep ? across_index : n;
            const Footprint footprint = voxel_footprint(b, view, r, c, false);
            const real weight = footprint.height *
                                triangle(footprint.center_column - column, footprint.width),
                       *voxels = image + r * b.columns + c;
            if (!b.cone) {
                sum += weight * voxels[row * plane];
                continue;
            }
            const real z = (row - b.center_row) / footprint.magnification + b.source_heights[view];
            for (integer k = (integer)floor(z), last = k + 1; k <= last; k++)
                if (k >= 0 && k < b.slices) sum += weight * triangle(z - k, 1) * voxels[k * plane];
        }
    }
    return sum;
}

// Return the backprojection of one view's `rays` at the voxel (z, r, c).
INLINE real voxel_sum(const Beam &b, const real *rays, integer view, integer z, integer r,
                      integer c, bool filtered) {
    const Footprint footprint = voxel_footprint(b, view, r, c, filtered);
    const real detector_row =
        b.cone ? b.center_row + footprint.magnification * (z - b.source_heights[view]) : real(z);
    const real row_width = b.cone && !filtered ? footprint.magnification : real(1);
    const integer top = (integer)floor(detector_row - row_width) + 1,
                  left = (integer)floor(footprint.center_column - footprint.width) + 1;
    real sum = 0;
    for (integer row = top; row < top + (b.cone ? b.taps : 1); row++)
        for (integer column = left; column < left + b.taps; column++)
            if (row >= 0 && row < b.rows && column >= 0 && column < b.columns)
                sum += triangle(detector_row - row, row_width) *
                       triangle(footprint.center_column - column, footprint.width) *
                       rays[row * b.columns + column];
    return footprint.height * sum;
}

// Project the views in [first, last). `rays` holds all the views of the scan.
KERNEL project(BEAM_PARAMETERS, const real *image, real *rays, integer first, integer last) {
    const Beam b = BEAM;
    ALONG(n, z, last - first) ALONG(row, y, rows) ALONG(column, x, columns)
        rays[((first + n) * rows + row) * columns + column] =
            ray_sum(b, image, first + n, row, column);
}

// Add the backprojection of the views in [first, last) to the slices in [low, high). `rays` starts
// with the view `first`.
KERNEL backproject(BEAM_PARAMETERS, real *image, const real *rays, integer filtered, integer first,
                   integer last, integer low, integer high) {
    const Beam b = BEAM;
    ALONG(n, z, high - low) ALONG(r, y, columns) ALONG(c, x, columns) {
        const integer z = low + n;
        real sum = 0;
        for (integer view = first; view < last; view++)
            sum += voxel_sum(b, rays + (view - first) * rows * columns, view, z, r, c, filtered);
        image[(z * columns + r) * columns + c] += sum;
    }
}

// Update one view's dual variables, for the method of alternating dual updates (ADU). `change`
// receives the values that must then be backprojected onto the image.
KERNEL update_duals(BEAM_PARAMETERS, const real *image, const real *y, const real *weights,
                    const real *majorizer, real *duals, real *change, real mu, integer view) {
    const Beam b = BEAM;
    ALONG(row, y, rows) ALONG(column, x, columns) {
        const integer ray = (view * rows + row) * columns + column;
        const real m = majorizer[cone ? ray : view * columns + column], w = weights[ray],
                   old = duals[ray];
        duals[ray] =
            w * (mu * (ray_sum(b, image, view, row, column) - y[ray]) + m * old) / (w * m + mu);
        change[row * columns + column] = (old - duals[ray]) / mu;
    }
}

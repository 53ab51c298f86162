// The refinement. refine/wiener.py and refine/spot_recovery.py have its equations.
//
// A thread block filters a batch of neighbouring patches in shared memory, in float whatever the
// image's type. One complex Fourier transform serves for two: the noisy patch is its real input,
// and the pilot's patch its imaginary input. The patches of one launch (one colour) do not overlap,
// so the sums need no atomics and are always made in the same order.

enum { THREADS = 256, PER_THREAD = MAX_PATCH_PIXELS / THREADS };

// The noise's variance by brightness, as Variance in model/wiener.py.
struct Variance {
    real offset, unit;
    float base;
    const float *ramps;
    integer ramp_count;

    INLINE float at(float brightness, float scale) const {
        float total = base;
        for (integer n = 0; n < ramp_count; n += 2)
            total += ramps[n + 1] * fmaxf(brightness - ramps[n], 0);
        return fmaxf(total * scale, MIN_VARIANCE);
    }
};

#define VARIANCE_PARAMETERS \
    real offset, real unit, real base, const float *ramps, integer ramp_count
#define VARIANCE Variance{offset, unit, float(base), ramps, ramp_count}

// How the patches lie along one axis of `size` pixels: there are `count`, each `side` long and
// `stride` apart, from `start` on.
struct Axis {
    integer size, count;
    int side, stride, start;

    INLINE integer mirrored(integer index) const {
        if (index >= 0 && index < size) return index;
        index = (index < 0 ? -1 - index : index) % (2 * size);
        return index < size ? index : 2 * size - 1 - index;
    }
    // Return how many patches cover a pixel along this axis.
    INLINE int overlap() const { return side / stride; }
};

#define AXIS_PARAMETERS(a) \
    integer a##_size, integer a##_side, integer a##_stride, integer a##_start, integer a##_count
#define AXIS(a) Axis{a##_size, a##_count, int(a##_side), int(a##_stride), int(a##_start)}
#define AXES_PARAMETERS AXIS_PARAMETERS(z), AXIS_PARAMETERS(y), AXIS_PARAMETERS(x)

// The layout of a batch in shared memory: patch after patch, each in C order. Axis 0 is x.
struct Batch {
    int bits[3];  // log2 of a patch's sides along x, y and z

    INLINE int shift(int axis) const { return (axis > 0) * bits[0] + (axis > 1) * bits[1]; }
    INLINE int size() const { return 1 << (bits[0] + bits[1] + bits[2]); }
    INLINE int index(int n, int axis) const { return n >> shift(axis) & ((1 << bits[axis]) - 1); }
    // Return the element that is like `n`, but has the index `to` along `axis`, wrapped around.
    INLINE int with_index(int n, int axis, int to) const {
        return n + ((to & ((1 << bits[axis]) - 1)) - index(n, axis)) * (1 << shift(axis));
    }
    INLINE int negate_frequency(int n) const {
        return with_index(with_index(with_index(n, 0, -index(n, 0)), 1, -index(n, 1)), 2,
                          -index(n, 2));
    }
};

INLINE int integer_log2(integer side) {
    int bits = 0;
    while (side >> (bits + 1)) bits++;
    return bits;
}

// Loop over a thread's elements `n` of the batch. The loop is unrolled, so that an array indexed by
// `i` can stay in registers.
#define THREAD_ELEMENTS_UNROLLED(i, n) \
    _Pragma("unroll") for (int i = 0, n = threadIdx.x; i < PER_THREAD; i++, n += THREADS)
// Loop over a thread's elements `n` of the batch, without unrolling.
#define THREAD_ELEMENTS(n) for (int n = threadIdx.x; n < MAX_PATCH_PIXELS; n += THREADS)

// Fourier transform every patch of a batch in place, without scaling. The input must be in
// bit-reversed order along each axis.
INLINE void fft(float *re, float *im, const Batch &batch, const float *twiddles) {
    __syncthreads();
    for (int level = 0; 1 << level < batch.size(); level++) {
        const int span = 1 << level;
        const int shift = level >= batch.shift(2)   ? batch.shift(2)
                          : level >= batch.shift(1) ? batch.shift(1)
                                                    : 0;
        for (int butterfly = threadIdx.x; butterfly < MAX_PATCH_PIXELS / 2; butterfly += THREADS) {
            const int within = butterfly & (span - 1), a = 2 * (butterfly - within) + within,
                      b = a + span;
            const float *w = twiddles + (within >> shift) * (MAX_PATCH_SIDE >> (level - shift));
            const float c = re[b] * w[0] - im[b] * w[1], d = re[b] * w[1] + im[b] * w[0];
            re[b] = re[a] - c, im[b] = im[a] - d;
            re[a] += c, im[a] += d;
        }
        __syncthreads();
    }
}

// Filter the patches of the colour (cz, cy, cx). Add the noise that they remove, weighted, to
// `out`, and write their weights to `weights`.
KERNEL wiener_patches(const real *noisy, const real *pilot, const real *scale, integer has_scale,
                      real *out, float *weights, AXES_PARAMETERS, VARIANCE_PARAMETERS,
                      const float *windows, const integer *order, const float *twiddles,
                      const float *spectra, real window_sum, real gain, real epsilon, integer cz,
                      integer cy, integer cx, integer patch_rows, integer batches_per_row) {
    __shared__ float re[MAX_PATCH_PIXELS], im[MAX_PATCH_PIXELS], pilot_power[MAX_PATCH_PIXELS];
    const Axis z = AXIS(z), y = AXIS(y), x = AXIS(x);
    const Variance variance = VARIANCE;
    const Batch batch{{integer_log2(x.side), integer_log2(y.side), integer_log2(z.side)}};
    const int size = batch.size(), patches = MAX_PATCH_PIXELS / size,
              patch_bits = batch.shift(2) + batch.bits[2];
    const real inverse_unit = 1 / unit;

    const int patch_row = blockIdx.x / unsigned(batches_per_row);
    const int jz = cz + patch_row / int(patch_rows) * z.overlap(),
              jy = cy + patch_row % int(patch_rows) * y.overlap();
    const integer first_jx =
        cx + (blockIdx.x - patch_row * batches_per_row) * patches * x.overlap();
    const integer top = z.start + (integer)jz * z.stride, row = y.start + (integer)jy * y.stride,
                  left = x.start + first_jx * x.stride;
    const auto pixel = [&](int n, int dz, int dy, int dx) {
        return (z.mirrored(top + dz) * y.size + y.mirrored(row + dy)) * x.size +
               x.mirrored(left + (n >> patch_bits) * x.side + dx);
    };
    const auto window = [&](int n) {
        return windows[batch.index(n, 2)] * windows[MAX_PATCH_SIDE + batch.index(n, 1)] *
               windows[2 * MAX_PATCH_SIDE + batch.index(n, 0)];
    };
    const auto reversed = [&](int n) { return (n & -size) + int(order[n & (size - 1)]); };

    THREAD_ELEMENTS(n) {
        const integer at = pixel(n, batch.index(n, 2), batch.index(n, 1), batch.index(n, 0));
        re[reversed(n)] = float((noisy[at] - offset) * inverse_unit) * window(n);
        im[reversed(n)] = float((pilot[at] - offset) * inverse_unit) * window(n);
    }
    fft(re, im, batch, twiddles);

    // A patch's entry in `weights` holds its noise variance until its weight is known.
    float *const batch_weights = weights + (jz * y.count + jy) * x.count + first_jx;
    const integer remaining = (x.count - first_jx + x.overlap() - 1) / x.overlap();
    const int used_patches = remaining < patches ? remaining : patches;
    const auto stored_value = [&](int n) {
        return n >> patch_bits < used_patches ? batch_weights[(n >> patch_bits) * x.overlap()] : 1;
    };
    for (int b = threadIdx.x; b < used_patches; b += THREADS) {
        const float local_scale =
            has_scale ? float(scale[pixel(b * size, z.side / 2, y.side / 2, x.side / 2)]) : 1;
        batch_weights[b * x.overlap()] = variance.at(im[b * size] / float(window_sum), local_scale);
    }

    // Separate the noisy spectrum (y) from the pilot's (p), and take the pilot's mean from both.
    float y_re[PER_THREAD], y_im[PER_THREAD];
    THREAD_ELEMENTS_UNROLLED(i, n) {
        const int negated = batch.negate_frequency(n);
        const float total = im[n & -size], *spectrum = spectra + 3 * (n & (size - 1));
        const float mean_re = total * spectrum[0], mean_im = total * spectrum[1];
        const float p_re = 0.5f * (im[n] + im[negated]) - mean_re,
                    p_im = 0.5f * (re[negated] - re[n]) - mean_im;
        y_re[i] = 0.5f * (re[n] + re[negated]) - mean_re;
        y_im[i] = 0.5f * (im[n] - im[negated]) - mean_im;
        pilot_power[n] = (p_re * p_re + p_im * p_im) * spectrum[2];
    }
    __syncthreads();
    THREAD_ELEMENTS_UNROLLED(i, n) {
        const float precision = 1 / stored_value(n);
        pilot_power[n] *= precision;
        re[n] =
            (y_re[i] * y_re[i] + y_im[i] * y_im[i]) * spectra[3 * (n & (size - 1)) + 2] * precision;
    }
    // Smooth the noisy power along x, y and z, from one array to the other and back.
#pragma unroll
    for (int axis = 0; axis < 3; axis++) {
        const float *from = axis % 2 ? im : re;
        __syncthreads();
        THREAD_ELEMENTS(n) {
            const int at = batch.index(n, axis);
            const float adjacent_sum =
                from[batch.with_index(n, axis, at - 1)] + from[batch.with_index(n, axis, at + 1)];
            (axis % 2 ? re : im)[n] = 0.5f * from[n] + 0.25f * adjacent_sum;
        }
    }
    __syncthreads();
    // Keep the fraction of each frequency that is noise, and sum the squared gains of each patch.
    THREAD_ELEMENTS_UNROLLED(i, n) {
        const float removed =
            1 / (1 + float(gain) * (pilot_power[n] + float(epsilon)) * im[n] * im[n]);
        y_re[i] *= removed, y_im[i] *= removed;
        re[n] = (1 - removed) * (1 - removed);
    }
    for (int span = size / 2; span > 0; span /= 2) {
        __syncthreads();
        THREAD_ELEMENTS(n)
            if ((n & (size - 1)) < span) re[n] += re[n + span];
    }
    __syncthreads();
    for (int b = threadIdx.x; b < used_patches; b += THREADS)
        batch_weights[b * x.overlap()] =
            1 / sqrtf((re[b * size] + GAIN_SUM_OFFSET) * batch_weights[b * x.overlap()]);
    __syncthreads();
    // Transform back, as the forward transform of the complex conjugate.
    THREAD_ELEMENTS_UNROLLED(i, n) re[reversed(n)] = y_re[i], im[reversed(n)] = -y_im[i];
    fft(re, im, batch, twiddles);

    THREAD_ELEMENTS(n) {
        const integer a = top + batch.index(n, 2), b = row + batch.index(n, 1);
        const integer c = left + (n >> patch_bits) * x.side + batch.index(n, 0);
        if (a >= 0 && a < z.size && b >= 0 && b < y.size && c >= 0 && c < x.size)
            out[(a * y.size + b) * x.size + c] += re[n] * window(n) * (stored_value(n) / size);
    }
}

// Divide the sum of the removed noise by the sum of its weights, and take it from the noisy image.
KERNEL wiener_subtract(const real *noisy, real *out, const float *weights, AXES_PARAMETERS,
                       const float *windows, real unit) {
    const Axis along_z = AXIS(z), along_y = AXIS(y), along_x = AXIS(x);
    ALONG(z, z, z_size) ALONG(y, y, y_size) ALONG(x, x, x_size) {
        float total = 0;
// Loop over the patches `j` that cover the pixel `at` along an axis. `n` is its index in each.
#define COVERING(n, j, axis, at)                                                             \
    for (integer j = (at - axis.start) / axis.stride, n = at - axis.start - j * axis.stride; \
         n < axis.side; j--, n += axis.stride)
        COVERING(a, jz, along_z, z) COVERING(b, jy, along_y, y) COVERING(c, jx, along_x, x) {
            const float window =
                windows[a] * windows[MAX_PATCH_SIDE + b] * windows[2 * MAX_PATCH_SIDE + c];
            total += window * window * weights[(jz * y_count + jy) * x_count + jx];
        }
        const integer j = (z * y_size + y) * x_size + x;
        out[j] = noisy[j] - unit * (out[j] / total);
    }
}

// Overwrite `fine` with as much of the residual as stands out from the noise. `fine` and `coarse`
// are the residual blurred at two scales.
KERNEL add_back_residual(const real *image, real *fine, const real *coarse, const real *scale,
                         integer has_scale, VARIANCE_PARAMETERS, real fine_factor,
                         real coarse_factor, real start, real sharpening, integer size) {
    const Variance variance = VARIANCE;
    ELEMENTS(j, size) {
        const real fine_residual = fine[j], coarse_residual = coarse[j],
                   brightness = (image[j] + maximum(fine_residual, 0) - offset) / unit;
        const real inverse_sigma =
            1 / (unit * sqrtf(variance.at(brightness, has_scale ? scale[j] : 1)));
        const real fine_fraction =
            clip(fabs(fine_residual) * inverse_sigma * fine_factor - start, 0, 1);
        const real coarse_fraction =
            clip(fabs(coarse_residual) * inverse_sigma * coarse_factor - start, 0, 1);
        fine[j] = fine_fraction * (fine_residual + sharpening * (fine_residual - coarse_residual)) +
                  (1 - fine_fraction) * coarse_fraction * coarse_residual;
    }
}

// Write a score from 0 to 1 for how clearly each pixel is above, or below, all the pixels that are
// a radius away from it along the axes.
KERNEL peaks(const real *image, real *out, integer depth, integer height, integer width,
             integer z_radius, integer y_radius, integer x_radius, const real *scale,
             integer has_scale, VARIANCE_PARAMETERS, real factor, real start) {
    const Variance variance = VARIANCE;
    ALONG(z, z, depth) ALONG(y, y, height) ALONG(x, x, width) {
        const integer j = (z * height + y) * width + x;
        const real pixel = image[j];
        real min_above = 1e38f, min_below = 1e38f;
#define COMPARE(at, size, radius, stride)                               \
    for (int side = -1; side <= 1 && radius; side += 2) {               \
        const integer other = at + side * radius;                       \
        const integer step = other >= 0 && other < size ? side : -side; \
        const real above = pixel - image[j + step * radius * (stride)]; \
        min_above = above < min_above ? above : min_above,              \
        min_below = -above < min_below ? -above : min_below;            \
    }
        COMPARE(z, depth, z_radius, height * width)
        COMPARE(y, height, y_radius, width)
        COMPARE(x, width, x_radius, 1)
        const real sigma =
            unit * sqrtf(variance.at((pixel - offset) / unit, has_scale ? scale[j] : 1));
        out[j] = clip(maximum(min_above, min_below) / sigma * factor - start, 0, 1);
    }
}

// Write the noise's variance at the brightness of each pixel of `x` to `out`.
KERNEL variance_map(const real *x, real *out, VARIANCE_PARAMETERS, integer size) {
    const Variance variance = VARIANCE;
    ELEMENTS(j, size) out[j] = variance.at(float((x[j] - offset) / unit), 1);
}

// Add to frame k of `out` the sum over t of matrix[k, t] frames[t]. A thread keeps the sums of
// several rows in registers, so that it reads its pixel of each frame once for all of them.
KERNEL mix_frames(const real *matrix, integer rows, integer count, const real *frames, real *out,
                  integer pixels) {
    enum { SUMS = 8 };
    ELEMENTS(j, pixels) for (integer row = 0; row < rows; row += SUMS) {
        real sums[SUMS] = {};
        for (integer t = 0; t < count; t++) {
            const real value = frames[t * pixels + j];
            _Pragma("unroll") for (int k = 0; k < SUMS; k++)
                if (row + k < rows) sums[k] += matrix[(row + k) * count + t] * value;
        }
        _Pragma("unroll") for (int k = 0; k < SUMS; k++)
            if (row + k < rows) out[(row + k) * pixels + j] += sums[k];
    }
}

// The second stage. refine/wiener.py and refine/rare.py have its equations.
//
// A thread block filters a batch of neighbouring image blocks in shared memory, in float whatever
// the image's type. The noisy block is the real part of one transform, and the pilot's the imaginary
// part. The blocks of one launch do not overlap, so the sums need no atomics and have one order.

enum { THREADS = 256, EACH = LARGEST_PATCH / THREADS };

struct Variance {
    real offset, unit;
    float least;
    const float *ramps;
    integer count;

    INLINE float at(float brightness, float scale) const {
        float total = least;
        for (integer n = 0; n < count; n += 2) total += ramps[n + 1] * fmaxf(brightness - ramps[n], 0);
        return fmaxf(total * scale, MIN_VARIANCE);
    }
};

#define VARIANCE_PARAMETERS real offset, real unit, real least, const float *ramps, integer ramp_count
#define VARIANCE Variance{offset, unit, float(least), ramps, ramp_count}

// The blocks along one axis.
struct Axis {
    integer size, count;
    int side, stride, start;

    INLINE integer mirrored(integer at) const {
        if (at >= 0 && at < size) return at;
        at = (at < 0 ? -1 - at : at) % (2 * size);
        return at < size ? at : 2 * size - 1 - at;
    }
    INLINE int overlap() const { return side / stride; }
};

#define AXIS_PARAMETERS(a) integer a##_size, integer a##_side, integer a##_stride, integer a##_start, integer a##_count
#define AXIS(a) Axis{a##_size, a##_count, int(a##_side), int(a##_stride), int(a##_start)}
#define AXES_PARAMETERS AXIS_PARAMETERS(z), AXIS_PARAMETERS(y), AXIS_PARAMETERS(x)

// Where the elements of a batch lie in shared memory: block after block, each in C order.
struct Batch {
    int bits[3];  // of the sides along x, y and z

    INLINE int shift(int axis) const { return (axis > 0) * bits[0] + (axis > 1) * bits[1]; }
    INLINE int size() const { return 1 << (bits[0] + bits[1] + bits[2]); }
    INLINE int index(int n, int axis) const { return n >> shift(axis) & ((1 << bits[axis]) - 1); }
    // The element whose index along an axis is `to`, around the circle.
    INLINE int moved(int n, int axis, int to) const {
        return n + ((to & ((1 << bits[axis]) - 1)) - index(n, axis)) * (1 << shift(axis));
    }
    INLINE int minus(int n) const {
        return moved(moved(moved(n, 0, -index(n, 0)), 1, -index(n, 1)), 2, -index(n, 2));
    }
};

INLINE int bits_of(integer side) {
    int bits = 0;
    while (side >> (bits + 1)) bits++;
    return bits;
}

// A thread's elements, of which it can keep a value each in registers.
#define OWN(i, n) _Pragma("unroll") for (int i = 0, n = threadIdx.x; i < EACH; i++, n += THREADS)
// The same elements in a plain loop.
#define SHARED(n) for (int n = threadIdx.x; n < LARGEST_PATCH; n += THREADS)

// Takes its input in bit-reversed order along each axis, and is not scaled.
INLINE void transform(float *re, float *im, const Batch &batch, const float *twiddles) {
    __syncthreads();
    for (int level = 0; 1 << level < batch.size(); level++) {
        const int apart = 1 << level;
        const int shift = level >= batch.shift(2) ? batch.shift(2) : level >= batch.shift(1) ? batch.shift(1) : 0;
        for (int count = threadIdx.x; count < LARGEST_PATCH / 2; count += THREADS) {
            const int within = count & (apart - 1), a = 2 * (count - within) + within, b = a + apart;
            const float *w = twiddles + (within >> shift) * (LONGEST_SIDE >> (level - shift));
            const float c = re[b] * w[0] - im[b] * w[1], d = re[b] * w[1] + im[b] * w[0];
            re[b] = re[a] - c, im[b] = im[a] - d;
            re[a] += c, im[a] += d;
        }
        __syncthreads();
    }
}

// Add the weighted noise that the blocks of one colour remove to `out`, and note their `weights`.
KERNEL wiener_blocks(const real *noisy, const real *pilot, const real *scale, integer scaled, real *out,
                     float *weights, AXES_PARAMETERS, VARIANCE_PARAMETERS, const float *windows,
                     const integer *order, const float *twiddles, const float *spectra, real window_sum,
                     real gain, real epsilon, integer cz, integer cy, integer cx,
                     integer rows, integer batches) {
    __shared__ float re[LARGEST_PATCH], im[LARGEST_PATCH], guide[LARGEST_PATCH];
    const Axis z = AXIS(z), y = AXIS(y), x = AXIS(x);
    const Variance model = VARIANCE;
    const Batch batch{{bits_of(x.side), bits_of(y.side), bits_of(z.side)}};
    const int size = batch.size(), blocks = LARGEST_PATCH / size, block_bits = batch.shift(2) + batch.bits[2];
    const real inverse_unit = 1 / unit;

    const int line = blockIdx.x / unsigned(batches);
    const int jz = cz + line / int(rows) * z.overlap(), jy = cy + line % int(rows) * y.overlap();
    const integer first = cx + (blockIdx.x - line * batches) * blocks * x.overlap();
    const integer top = z.start + (integer)jz * z.stride, row = y.start + (integer)jy * y.stride, left = x.start + first * x.stride;
    const auto pixel = [&](int n, int dz, int dy, int dx) {
        return (z.mirrored(top + dz) * y.size + y.mirrored(row + dy)) * x.size + x.mirrored(left + (n >> block_bits) * x.side + dx);
    };
    const auto window = [&](int n) {
        return windows[batch.index(n, 2)] * windows[LONGEST_SIDE + batch.index(n, 1)] * windows[2 * LONGEST_SIDE + batch.index(n, 0)];
    };
    const auto reversed = [&](int n) { return (n & -size) + int(order[n & (size - 1)]); };

    SHARED(n) {
        const integer at = pixel(n, batch.index(n, 2), batch.index(n, 1), batch.index(n, 0));
        re[reversed(n)] = float((noisy[at] - offset) * inverse_unit) * window(n);
        im[reversed(n)] = float((pilot[at] - offset) * inverse_unit) * window(n);
    }
    transform(re, im, batch, twiddles);

    // The place of a block's weight holds its variance until the weight is known.
    float *const own = weights + (jz * y.count + jy) * x.count + first;
    const integer remaining = (x.count - first + x.overlap() - 1) / x.overlap();
    const int used = remaining < blocks ? remaining : blocks;
    const auto noted = [&](int n) { return n >> block_bits < used ? own[(n >> block_bits) * x.overlap()] : 1; };
    for (int b = threadIdx.x; b < used; b += THREADS) {
        const float local = scaled ? float(scale[pixel(b * size, z.side / 2, y.side / 2, x.side / 2)]) : 1;
        own[b * x.overlap()] = model.at(im[b * size] / float(window_sum), local);
    }

    float y_re[EACH], y_im[EACH];
    OWN(i, n) {
        const int minus = batch.minus(n);
        const float total = im[n & -size], *spectrum = spectra + 3 * (n & (size - 1));
        const float mean_re = total * spectrum[0], mean_im = total * spectrum[1];
        const float p_re = 0.5f * (im[n] + im[minus]) - mean_re, p_im = 0.5f * (re[minus] - re[n]) - mean_im;
        y_re[i] = 0.5f * (re[n] + re[minus]) - mean_re, y_im[i] = 0.5f * (im[n] - im[minus]) - mean_im;
        guide[n] = (p_re * p_re + p_im * p_im) * spectrum[2];
    }
    __syncthreads();
    OWN(i, n) {
        const float precision = 1 / noted(n);
        guide[n] *= precision;
        re[n] = (y_re[i] * y_re[i] + y_im[i] * y_im[i]) * spectra[3 * (n & (size - 1)) + 2] * precision;
    }
    // Smooth the noisy power along x, y and z, from one array to the other and back.
#pragma unroll
    for (int axis = 0; axis < 3; axis++) {
        const float *from = axis % 2 ? im : re;
        __syncthreads();
        SHARED(n) {
            const int at = batch.index(n, axis);
            const float around = from[batch.moved(n, axis, at - 1)] + from[batch.moved(n, axis, at + 1)];
            (axis % 2 ? re : im)[n] = 0.5f * from[n] + 0.25f * around;
        }
    }
    __syncthreads();
    OWN(i, n) {
        const float removed = 1 / (1 + float(gain) * (guide[n] + float(epsilon)) * im[n] * im[n]);
        y_re[i] *= removed, y_im[i] *= removed;
        re[n] = (1 - removed) * (1 - removed);
    }
    for (int apart = size / 2; apart > 0; apart /= 2) {
        __syncthreads();
        SHARED(n)
            if ((n & (size - 1)) < apart) re[n] += re[n + apart];
    }
    __syncthreads();
    for (int b = threadIdx.x; b < used; b += THREADS)
        own[b * x.overlap()] = 1 / sqrtf((re[b * size] + EMPTY_PATCH) * own[b * x.overlap()]);
    __syncthreads();
    OWN(i, n) re[reversed(n)] = y_re[i], im[reversed(n)] = -y_im[i];
    transform(re, im, batch, twiddles);

    SHARED(n) {
        const integer a = top + batch.index(n, 2), b = row + batch.index(n, 1);
        const integer c = left + (n >> block_bits) * x.side + batch.index(n, 0);
        if (a >= 0 && a < z.size && b >= 0 && b < y.size && c >= 0 && c < x.size)
            out[(a * y.size + b) * x.size + c] += re[n] * window(n) * (noted(n) / size);
    }
}

// Divide the sum of the removed noise by the sum of its weights, and take it from the noisy image.
KERNEL wiener_subtract(const real *noisy, real *out, const float *weights, AXES_PARAMETERS,
                       const float *windows, real unit) {
    const Axis along_z = AXIS(z), along_y = AXIS(y), along_x = AXIS(x);
    ALONG(z, z, z_size) ALONG(y, y, y_size) ALONG(x, x, x_size) {
        float total = 0;
#define COVERING(n, j, axis, at) \
    for (integer j = (at - axis.start) / axis.stride, n = at - axis.start - j * axis.stride; n < axis.side; j--, n += axis.stride)
        COVERING(a, jz, along_z, z) COVERING(b, jy, along_y, y) COVERING(c, jx, along_x, x) {
            const float window = windows[a] * windows[LONGEST_SIDE + b] * windows[2 * LONGEST_SIDE + c];
            total += window * window * weights[(jz * y_count + jy) * x_count + jx];
        }
        const integer j = (z * y_size + y) * x_size + x;
        out[j] = noisy[j] - unit * (out[j] / total);
    }
}

// Overwrite `fine` with the part of the residual that stands out from the noise.
KERNEL add_back_residual(const real *image, real *fine, const real *coarse, const real *scale, integer scaled,
               VARIANCE_PARAMETERS, real fine_factor, real coarse_factor, real start, real sharpening,
               integer size) {
    const Variance model = VARIANCE;
    ELEMENTS(j, size) {
        const real narrow = fine[j], wide = coarse[j], brightness = (image[j] + larger(narrow, 0) - offset) / unit;
        const real inverse = 1 / (unit * sqrtf(model.at(brightness, scaled ? scale[j] : 1)));
        const real near = clip(fabs(narrow) * inverse * fine_factor - start, 0, 1);
        const real far = clip(fabs(wide) * inverse * coarse_factor - start, 0, 1);
        fine[j] = near * (narrow + sharpening * (narrow - wide)) + (1 - near) * far * wide;
    }
}

// Write how clearly each pixel is above, or below, all those a radius from it: from 0 to 1.
KERNEL peaks(const real *image, real *out, integer depth, integer height, integer width,
             integer z_radius, integer y_radius, integer x_radius, const real *scale, integer scaled,
             VARIANCE_PARAMETERS, real factor, real start) {
    const Variance model = VARIANCE;
    ALONG(z, z, depth) ALONG(y, y, height) ALONG(x, x, width) {
        const integer j = (z * height + y) * width + x;
        const real here = image[j];
        real rise = 1e38f, drop = 1e38f;
#define COMPARE(at, size, radius, stride)                                        \
    for (int side = -1; side <= 1 && radius; side += 2) {                        \
        const integer there = at + side * radius;                                \
        const integer step = there >= 0 && there < size ? side : -side;          \
        const real above = here - image[j + step * radius * (stride)];           \
        rise = above < rise ? above : rise, drop = -above < drop ? -above : drop; \
    }
        COMPARE(z, depth, z_radius, height * width)
        COMPARE(y, height, y_radius, width)
        COMPARE(x, width, x_radius, 1)
        const real sigma = unit * sqrtf(model.at((here - offset) / unit, scaled ? scale[j] : 1));
        out[j] = clip(larger(rise, drop) / sigma * factor - start, 0, 1);
    }
}

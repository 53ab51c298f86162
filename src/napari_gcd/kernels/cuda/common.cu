// Types, loops over pixels and neighbours, and the problem. REAL, PSI, VOLUME and DIAGONALS come
// from the compiler's options (see Variant in launch.py). No kernel uses warp intrinsics or
// atomics.

typedef REAL real;
typedef long long integer;

// Asking for two thread blocks per multiprocessor allows 128 registers per thread. Without this
// hint, the compiler spills a few.
#define KERNEL extern "C" __global__ void __launch_bounds__(256, 2)
#define INLINE __device__ __forceinline__

// Grid-stride loops: PIXELS visits every (z, y, x) of a shape, and ELEMENTS a flat array. Adjacent
// threads take adjacent x. A thread takes several pixels only if the grid is smaller than the
// shape.
#define ALONG(index, axis, size)                                                                  \
    for (integer index = (integer)blockIdx.axis * blockDim.axis + threadIdx.axis; index < (size); \
         index += (integer)gridDim.axis * blockDim.axis)
#define PIXELS(p) ALONG(z, z, p.depth) ALONG(y, y, p.height) ALONG(x, x, p.width)
#define ELEMENTS(j, size) ALONG(j, x, size)

// ROWS gives a thread block one row (z, y) at a time, among the rows with the parities (pz, py).
// COLUMNS divides that row's columns among the threads, which must meet at a barrier between one
// colour and the next. A colour is a set of pixels, or pairs, that can be updated at the same time.
#define ROWS(p, pz, py)                                                         \
    for (integer n_ = blockIdx.x, per_plane_ = (p.height - (py) + 1) / 2, z, y; \
         per_plane_ && (z = n_ / per_plane_ * 2 + (pz)) < p.depth &&            \
         (y = n_ % per_plane_ * 2 + (py), true);                                \
         n_ += gridDim.x)
#define COLUMNS(p, first, step)                                            \
    for (integer x = (first) + (step) * (integer)threadIdx.x; x < p.width; \
         x += (step) * (integer)blockDim.x)

// Return this thread's index in the whole grid, at which it stores its partial sum.
INLINE integer thread_number() {
    integer thread_block = ((integer)blockIdx.z * gridDim.y + blockIdx.y) * gridDim.x + blockIdx.x;
    return ((thread_block * blockDim.z + threadIdx.z) * blockDim.y + threadIdx.y) * blockDim.x +
           threadIdx.x;
}

// NaN is the sentinel for a missing pixel, and for a pair that does not exist.
INLINE bool not_nan(real t) { return t == t; }
INLINE real or_zero(real t) { return not_nan(t) ? t : real(0); }
INLINE real quiet_nan() { return __int_as_float(0x7fffffff); }
INLINE real maximum(real a, real b) { return b > a ? b : a; }
INLINE real clip(real t, real lo, real hi) { return t < lo ? lo : t > hi ? hi : t; }

// A potential or a data fit, as Curve in model/potentials.py.
struct Curve {
    integer kind;
    real delta, power;
};

// The minimisation, as Problem in model/problem.py. `weights` and `kappas` are null if all are 1.
struct Problem {
    const real *y, *weights, *kappas;
    integer depth, height, width;
    real strength;  // 2 beta
    Curve psi, phi;
    real lo, hi;          // the bounds
    real box_lo, box_hi;  // the box: the range of the data, within the bounds
    real inverse_distance[8];  // indexed by 4 |dz| + 2 |dy| + |dx|; 0 if not in the stencil

    INLINE integer at(integer z, integer y, integer x) const {
        return (z * height + y) * width + x;
    }
    INLINE real weight(integer j) const { return weights ? weights[j] : real(1); }
    INLINE real kappa(integer j) const { return kappas ? kappas[j] : real(1); }
    INLINE bool contains(integer z, integer y, integer x) const {
        return z >= 0 && z < depth && y >= 0 && y < height && x >= 0 && x < width;
    }
};

// A struct reaches a kernel as plain arguments: X_PARAMETERS declares them, and X builds the struct
// from them. problem_arguments in launch.py supplies those of the problem.
#define PROBLEM_PARAMETERS                                                                        \
    const real *data, const real *weights, integer has_weights, const real *kappas,               \
        integer has_kappas, integer depth, integer height, integer width, integer phi,            \
        real strength, real psi_delta, real psi_power, real phi_delta, real phi_power, real lo,   \
        real hi, real box_lo, real box_hi, real inv1, real inv2, real inv3, real inv4, real inv5, \
        real inv6, real inv7
#define PROBLEM                                                                                 \
    Problem{data, has_weights ? weights : nullptr, has_kappas ? kappas : nullptr, depth, height, \
            width, strength, {PSI, psi_delta, psi_power}, {phi, phi_delta, phi_power}, lo, hi,  \
            box_lo, box_hi, {0, inv1, inv2, inv3, inv4, inv5, inv6, inv7}}

// The 27 offsets are numbered from (-1, -1, -1) to (1, 1, 1), so 14 to 26 lie ahead of a pixel.
// Once a loop over them is unrolled, all that depends on the number alone is a constant.
enum { FIRST_OFFSET = 0, FIRST_AHEAD = 14, OFFSET_COUNT = 27 };

struct Neighbour {
    bool in_stencil;  // the stencil has this direction
    bool exists;  // in the stencil, and also within the image
    int dz, dy, dx;
    integer flat_offset;  // from the pixel's flat index to the neighbour's
    real inverse_distance;
};

// Describe the neighbour of the pixel (z, y, x) at offset number `n`.
INLINE Neighbour neighbour_at(const Problem &p, integer z, integer y, integer x, int n) {
    const int dz = n / 9 - 1, dy = n / 3 % 3 - 1, dx = n % 3 - 1;
    const int axes_moved = dz * dz + dy * dy + dx * dx;
    const real inverse_distance = p.inverse_distance[4 * dz * dz + 2 * dy * dy + dx * dx];
    const bool in_stencil = (DIAGONALS ? axes_moved > 0 : axes_moved == 1) && (VOLUME || dy == 0) &&
                            inverse_distance > 0;
    const bool inside = (dz >= 0 || z > 0) && (dz <= 0 || z + 1 < p.depth) &&
                        (dy >= 0 || y > 0) && (dy <= 0 || y + 1 < p.height) &&
                        (dx >= 0 || x > 0) && (dx <= 0 || x + 1 < p.width);
    return {in_stencil, in_stencil && inside, dz, dy, dx, p.at(dz, dy, dx), inverse_distance};
}

// The image as seen from one row. `image_row` points to that row within the image, and serves to
// reach the other rows. `current_row` has the row's latest values, and may be in shared memory.
struct RowView {
    const real *image_row, *current_row;

    INLINE real at(const Neighbour &neighbour, integer x) const {
        return (neighbour.dz || neighbour.dy ? image_row : current_row)[x + neighbour.flat_offset];
    }
};

// Loop over the offset numbers from `first` on, unrolled.
#define NEIGHBOURS(n, first) _Pragma("unroll") for (int n = first; n < OFFSET_COUNT; n++)

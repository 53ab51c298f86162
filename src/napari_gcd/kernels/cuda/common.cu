// Types, loops over pixels and neighbours, and the problem. REAL, PSI, VOLUME and DIAGONALS come
// from the compiler's options. There are no warp intrinsics and no atomics.

typedef REAL real;
typedef long long integer;

// Two blocks to a multiprocessor allow 128 registers. Left to guess, the compiler spills a few.
#define KERNEL extern "C" __global__ void __launch_bounds__(256, 2)
#define INLINE __device__ __forceinline__

// Visit (z, y, x) over a shape. Neighbouring threads take neighbouring x, and a
// thread takes several places only if the grid is smaller than the shape.
#define ALONG(at, axis, size)                                                      \
    for (integer at = (integer)blockIdx.axis * blockDim.axis + threadIdx.axis; at < (size); \
         at += (integer)gridDim.axis * blockDim.axis)
#define PIXELS(p) ALONG(z, z, p.depth) ALONG(y, y, p.height) ALONG(x, x, p.width)
#define ELEMENTS(j, size) ALONG(j, x, size)

// Some kernels give a block one row (z, y) at a time, of those with the parities (pz, py). Its
// threads share the row's columns, and meet at a barrier between one colour and the next.
#define ROWS(p, pz, py)                                                                       \
    for (integer n_ = blockIdx.x, per_plane_ = (p.height - (py) + 1) / 2, z, y;               \
         per_plane_ && (z = n_ / per_plane_ * 2 + (pz)) < p.depth && (y = n_ % per_plane_ * 2 + (py), true); \
         n_ += gridDim.x)
#define COLUMNS(p, first, step) \
    for (integer x = (first) + (step) * (integer)threadIdx.x; x < p.width; x += (step) * (integer)blockDim.x)

// Where a thread leaves its share of a sum.
INLINE integer thread_number() {
    integer block = ((integer)blockIdx.z * gridDim.y + blockIdx.y) * gridDim.x + blockIdx.x;
    return ((block * blockDim.z + threadIdx.z) * blockDim.y + threadIdx.y) * blockDim.x + threadIdx.x;
}

// NaN marks a missing pixel, and a pair that does not exist.
INLINE bool present(real t) { return t == t; }
INLINE real or_zero(real t) { return present(t) ? t : real(0); }
INLINE real absent() { return __int_as_float(0x7fffffff); }
INLINE real larger(real a, real b) { return b > a ? b : a; }
INLINE real clip(real t, real lo, real hi) { return t < lo ? lo : t > hi ? hi : t; }

struct Curve {
    integer kind;
    real delta, power;
};

struct Problem {
    const real *y, *weights, *kappas;
    integer depth, height, width;
    real strength;  // 2 beta
    Curve psi, phi;
    real lo, hi, box_lo, box_hi;
    real inverse_distance[8];  // by 4 |dz| + 2 |dy| + |dx|; 0 where that is no neighbour

    INLINE integer at(integer z, integer y, integer x) const { return (z * height + y) * width + x; }
    INLINE real weight(integer j) const { return weights ? weights[j] : real(1); }
    INLINE real kappa(integer j) const { return kappas ? kappas[j] : real(1); }
    INLINE bool holds(integer z, integer y, integer x) const {
        return z >= 0 && z < depth && y >= 0 && y < height && x >= 0 && x < width;
    }
};

#define PROBLEM_PARAMETERS                                                                      \
    const real *data, const real *weights, integer has_weights, const real *kappas, integer has_kappas, \
    integer depth, integer height, integer width, integer phi, real strength, real psi_delta,           \
    real psi_power, real phi_delta, real phi_power, real lo, real hi, real box_lo, real box_hi, \
    real n1, real n2, real n3, real n4, real n5, real n6, real n7
#define PROBLEM                                                                                 \
    Problem{data, has_weights ? weights : nullptr, has_kappas ? kappas : nullptr, depth, height, \
            width, strength, {PSI, psi_delta, psi_power}, {phi, phi_delta, phi_power}, lo, hi,  \
            box_lo, box_hi, {0, n1, n2, n3, n4, n5, n6, n7}}

// The 27 offsets are numbered from (-1, -1, -1) to (1, 1, 1), so 14 to 26 lie ahead of a pixel.
// Once a loop over them is unrolled, all that depends on the number alone is a constant.
enum { FIRST = 0, FIRST_AHEAD = 14, OFFSETS = 27 };

struct Neighbour {
    bool listed;  // the stencil has this direction
    bool exists;  // and the neighbour is within the image
    int dz, dy, dx;
    integer hop;
    real inverse_distance;
};

INLINE Neighbour neighbour(const Problem &p, integer z, integer y, integer x, int n) {
    const int dz = n / 9 - 1, dy = n / 3 % 3 - 1, dx = n % 3 - 1;
    const int moves = dz * dz + dy * dy + dx * dx;
    const real inverse_distance = p.inverse_distance[4 * dz * dz + 2 * dy * dy + dx * dx];
    const bool listed = (DIAGONALS ? moves > 0 : moves == 1) && (VOLUME || dy == 0) && inverse_distance > 0;
    const bool inside = (dz >= 0 || z > 0) && (dz <= 0 || z + 1 < p.depth) &&
                        (dy >= 0 || y > 0) && (dy <= 0 || y + 1 < p.height) &&
                        (dx >= 0 || x > 0) && (dx <= 0 || x + 1 < p.width);
    return {listed, listed && inside, dz, dy, dx, p.at(dz, dy, dx), inverse_distance};
}

// An image as one row sees it. The row itself may be a copy in shared memory.
struct View {
    const real *row, *own;

    INLINE real at(const Neighbour &near, integer x) const { return (near.dz || near.dy ? row : own)[x + near.hop]; }
};

#define NEIGHBOURS(n, first) _Pragma("unroll") for (int n = first; n < OFFSETS; n++)

// What the .cu files need of CUDA, and a launcher that runs a grid's threads in a shuffled order.
#include <math.h>

#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(threads, blocks)

inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }

struct Dim3 {
    unsigned x, y, z;
};
static thread_local Dim3 threadIdx, blockIdx, blockDim, gridDim;

// One letter for each parameter: capitals for pointers.
template <class T> struct Letter;
template <> struct Letter<float> { static constexpr char is = 'f'; };
template <> struct Letter<double> { static constexpr char is = 'd'; };
template <> struct Letter<int> { static constexpr char is = 'i'; };
template <> struct Letter<long long> { static constexpr char is = 'q'; };
template <class T> struct Letter<T *> { static constexpr char is = Letter<T>::is - 'a' + 'A'; };
template <class T> struct Letter<const T *> : Letter<T *> {};

template <class... A> const char *signature(void (*)(A...)) {
    static const char letters[] = {Letter<A>::is..., 0};
    return letters;
}

static Dim3 unravel(long long n, Dim3 size) {
    return {unsigned(n % size.x), unsigned(n / size.x % size.y), unsigned(n / size.x / size.y)};
}

template <int... N> struct Numbers {};
template <int C, int... N> struct UpTo : UpTo<C - 1, C - 1, N...> {};
template <int... N> struct UpTo<0, N...> { typedef Numbers<N...> type; };

template <class... A, int... N> void call(void (*kernel)(A...), void **arguments, Numbers<N...>) {
    kernel(*static_cast<A *>(arguments[N])...);
}

template <class... A>
void run(void (*kernel)(A...), void **arguments, const Dim3 *sizes, const long long *order, long long count) {
    gridDim = sizes[0], blockDim = sizes[1];
    const long long threads = blockDim.x * blockDim.y * blockDim.z;
    for (long long n = 0; n < count; n++) {
        blockIdx = unravel(order[n] / threads, gridDim);
        threadIdx = unravel(order[n] % threads, blockDim);
        call(kernel, arguments, typename UpTo<sizeof...(A)>::type());
    }
}

#define EXPORT(name)                                                                   \
    extern "C" const char *signature_of_##name() { return signature(name); }           \
    extern "C" void run_##name(void **a, const Dim3 *s, const long long *o, long long c) { \
        run(name, a, s, o, c);                                                         \
    }

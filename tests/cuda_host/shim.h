// What the .cu files need of CUDA, and a launcher that runs a grid's threads in a shuffled order.
// With barriers, a block's threads are coroutines that take turns, shuffled anew at each barrier.
// Each block finds garbage in its shared memory. One launch runs at a time.
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define __global__
#define __device__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(threads, blocks)

#define __shared__ static __attribute__((section("shared")))
extern char __start_shared[] __attribute__((visibility("hidden"))), __stop_shared[] __attribute__((visibility("hidden")));
__shared__ double dynamic_shared[8192];
constexpr char GARBAGE = 0x4c;  // large and finite, in floats and in doubles

// With -fsanitize=thread, the compiler reports each access to memory. They are logged as 16 times
// the address, plus the size, plus 1 for a write. A 0 starts a block.
extern "C" { unsigned long long *accesses, logged; }
#define UNSEEN extern "C" __attribute__((no_sanitize_thread, noinline)) void
UNSEEN log_access(void *at, int kind) { if (accesses) accesses[logged++] = 16 * (unsigned long long)at + kind; }
#define HOOK(size) \
    UNSEEN __tsan_read##size(void *at) { if (size == 4) log_access(at, size); } \
    UNSEEN __tsan_write##size(void *at) { if (size == 4) log_access(at, size + 1); }
#ifdef __SANITIZE_THREAD__
HOOK(1) HOOK(2) HOOK(4) HOOK(8) HOOK(16)
UNSEEN __tsan_read_range(void *, long) {}
UNSEEN __tsan_write_range(void *, long) {}
UNSEEN __tsan_func_entry(void *) {}
UNSEEN __tsan_func_exit(void *) {}
UNSEEN __tsan_init() {}
#endif

inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }

struct Dim3 {
    unsigned x, y, z;
};
static Dim3 threadIdx, blockIdx, blockDim, gridDim;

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

struct Thread {
    ucontext_t context;
    bool done;
    char stack[1 << 16];
};
static ucontext_t scheduler;
static Thread *current;
static void (*body)(void *);
static void *closure;

inline void __syncthreads() { swapcontext(&current->context, &scheduler); }

enum { FINE, BARRIER_MISSED, PAST_SHARED };

template <class F> int run_block(F kernel, Thread *threads, int count, int shared_bytes) {
    memset(__start_shared, GARBAGE, __stop_shared - __start_shared);
    log_access(nullptr, 0);
    body = [](void *f) { (*static_cast<F *>(f))(); }, closure = &kernel;
    int order[1024];
    for (int n = 0; n < count; n++) {
        getcontext(&threads[n].context);
        threads[n].context.uc_stack = {threads[n].stack, 0, sizeof(threads[n].stack)};
        threads[n].context.uc_link = &scheduler;
        makecontext(&threads[n].context, [] { body(closure), current->done = true; }, 0);
        threads[n].done = false, order[n] = n;
    }
    for (int done = 0;; done = 0) {
        for (int n = 0; n < count; n++) {
            const int pick = n + rand() % (count - n), next = order[pick];
            order[pick] = order[n], order[n] = next;
            threadIdx = unravel(next, blockDim), current = threads + next;
            swapcontext(&scheduler, &current->context);
            done += current->done;
        }
        if (done && done < count) return BARRIER_MISSED;
        for (int n = 0; done && n < 4096; n++)
            if (reinterpret_cast<char *>(dynamic_shared)[shared_bytes + n] != GARBAGE) return PAST_SHARED;
        if (done) return FINE;
    }
}

// `order` lists the blocks if the kernel has barriers, and otherwise all the threads.
template <class... A>
int run(void (*kernel)(A...), void **arguments, const Dim3 *sizes, const long long *order, long long count, bool barriers, int shared_bytes) {
    gridDim = sizes[0], blockDim = sizes[1];
    const long long threads = blockDim.x * blockDim.y * blockDim.z;
    const auto one = [=] { call(kernel, arguments, typename UpTo<sizeof...(A)>::type()); };
    Thread *coroutines = barriers ? new Thread[threads] : nullptr;
    int fault = FINE;
    for (long long n = 0; n < count; n++) {
        blockIdx = unravel(barriers ? order[n] : order[n] / threads, gridDim);
        threadIdx = unravel(order[n] % threads, blockDim);
        if (barriers) fault |= run_block(one, coroutines, threads, shared_bytes);
        else one();
    }
    delete[] coroutines;
    return fault;
}

#define EXPORT(name)                                                                   \
    extern "C" const char *signature_of_##name() { return signature(name); }           \
    extern "C" int run_##name(void **a, const Dim3 *s, const long long *o, long long c, int b, int m) { \
        return run(name, a, s, o, c, b, m);                                              \
    }

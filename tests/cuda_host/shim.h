// What the .cu files need of CUDA, and a launcher that runs a grid's threads in a shuffled order.
// If a kernel has barriers, the threads of a thread block are coroutines that take turns, shuffled
// anew at each barrier. Each thread block finds garbage in its shared memory. One launch runs at a
// time.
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
extern char __start_shared[] __attribute__((visibility("hidden"))),
    __stop_shared[] __attribute__((visibility("hidden")));
__shared__ double dynamic_shared[8192];
constexpr char GARBAGE = 0x4c;  // large and finite, in floats and in doubles

// With -fsanitize=thread, the compiler reports each access to memory. Those of 4 bytes are logged
// as 16 times the address, plus the size, plus 1 for a write. A 0 starts a thread block.
extern "C" { unsigned long long *accesses, logged; }
#define UNLOGGED extern "C" __attribute__((no_sanitize_thread, noinline)) void
UNLOGGED log_access(void *at, int kind) {
    if (accesses) accesses[logged++] = 16 * (unsigned long long)at + kind;
}
#define HOOK(size) \
    UNLOGGED __tsan_read##size(void *at) { if (size == 4) log_access(at, size); } \
    UNLOGGED __tsan_write##size(void *at) { if (size == 4) log_access(at, size + 1); }
#ifdef __SANITIZE_THREAD__
HOOK(1) HOOK(2) HOOK(4) HOOK(8) HOOK(16)
UNLOGGED __tsan_read_range(void *, long) {}
UNLOGGED __tsan_write_range(void *, long) {}
UNLOGGED __tsan_func_entry(void *) {}
UNLOGGED __tsan_func_exit(void *) {}
UNLOGGED __tsan_init() {}
#endif

inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }

struct Dim3 {
    unsigned x, y, z;
};
static Dim3 threadIdx, blockIdx, blockDim, gridDim;

// A kernel's signature has one letter for each parameter's type, and a capital for a pointer.
template <class T> struct TypeCode;
template <> struct TypeCode<float> { static constexpr char value = 'f'; };
template <> struct TypeCode<double> { static constexpr char value = 'd'; };
template <> struct TypeCode<int> { static constexpr char value = 'i'; };
template <> struct TypeCode<long long> { static constexpr char value = 'q'; };
template <class T> struct TypeCode<T *> {
    static constexpr char value = TypeCode<T>::value - 'a' + 'A';
};
template <class T> struct TypeCode<const T *> : TypeCode<T *> {};

template <class... A> const char *signature(void (*)(A...)) {
    static const char type_codes[] = {TypeCode<A>::value..., 0};
    return type_codes;
}

static Dim3 unravel(long long n, Dim3 size) {
    return {unsigned(n % size.x), unsigned(n / size.x % size.y), unsigned(n / size.x / size.y)};
}

template <int... N> struct IndexSequence {};
template <int C, int... N> struct MakeIndexSequence : MakeIndexSequence<C - 1, C - 1, N...> {};
template <int... N> struct MakeIndexSequence<0, N...> { typedef IndexSequence<N...> type; };

template <class... A, int... N>
void call(void (*kernel)(A...), void **arguments, IndexSequence<N...>) {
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

enum { NO_FAULT, BARRIER_MISSED, SHARED_OVERRUN };

template <class F> int run_thread_block(F kernel, Thread *threads, int count, int shared_bytes) {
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
            if (reinterpret_cast<char *>(dynamic_shared)[shared_bytes + n] != GARBAGE)
                return SHARED_OVERRUN;
        if (done) return NO_FAULT;
    }
}

// Run a launch. `order` lists the thread blocks if the kernel has barriers, and otherwise all the
// threads.
template <class... A>
int run(void (*kernel)(A...), void **arguments, const Dim3 *sizes, const long long *order,
        long long count, bool has_barriers, int shared_bytes) {
    gridDim = sizes[0], blockDim = sizes[1];
    const long long threads = blockDim.x * blockDim.y * blockDim.z;
    const auto run_thread = [=] {
        call(kernel, arguments, typename MakeIndexSequence<sizeof...(A)>::type());
    };
    Thread *coroutines = has_barriers ? new Thread[threads] : nullptr;
    int fault = NO_FAULT;
    for (long long n = 0; n < count; n++) {
        blockIdx = unravel(has_barriers ? order[n] : order[n] / threads, gridDim);
        threadIdx = unravel(order[n] % threads, blockDim);
        if (has_barriers) fault |= run_thread_block(run_thread, coroutines, threads, shared_bytes);
        else run_thread();
    }
    delete[] coroutines;
    return fault;
}

#define EXPORT(name)                                                                       \
    extern "C" const char *signature_of_##name() { return signature(name); }               \
    extern "C" int run_##name(void **arguments, const Dim3 *sizes, const long long *order, \
                              long long count, int has_barriers, int shared_bytes) {       \
        return run(name, arguments, sizes, order, count, has_barriers, shared_bytes);      \
    }

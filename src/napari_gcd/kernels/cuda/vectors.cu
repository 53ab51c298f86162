// Operations on images as flat vectors.

KERNEL extrapolate(const real *x, real *previous, integer size, real momentum) {
    ELEMENTS(j, size) previous[j] = x[j] + momentum * (x[j] - previous[j]);
}

KERNEL combine(real a, const real *x, real b, real *y, integer size) {
    ELEMENTS(j, size) y[j] = a * x[j] + b * y[j];
}

KERNEL dot(const real *x, const real *y, integer size, double *sums) {
    double sum = 0;
    ELEMENTS(j, size) if (not_nan(x[j]) && not_nan(y[j])) sum += double(x[j]) * y[j];
    sums[thread_number()] = sum;
}

KERNEL curvatures(integer kind, real delta, real power, const real *t, real *out, integer size) {
    ELEMENTS(j, size) out[j] = curvature({kind, delta, power}, t[j]);
}

// Add the term of direction `k` in C'WC x to `out`. Direction 0 first sets `out` to diagonal x.
KERNEL normal_product(const real *diagonal, const real *pair_weights, integer k, integer shift,
                      const real *x, real *out, integer size) {
    const real *weights = pair_weights + k * size;
    ELEMENTS(j, size) {
        real sum = k ? out[j] : diagonal[j] * x[j];
        if (j + shift < size) sum += weights[j] * (x[j] - x[j + shift]);
        if (j >= shift) sum += weights[j - shift] * (x[j] - x[j - shift]);
        out[j] = sum;
    }
}

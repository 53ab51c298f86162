// Operations on images as flat vectors.

KERNEL extrapolate(const real *now, real *previous, integer size, real momentum) {
    ELEMENTS(j, size) previous[j] = now[j] + momentum * (now[j] - previous[j]);
}

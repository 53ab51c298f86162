// Blur: correlation with a small kernel, and the product with a sparse matrix.

struct Box {
    integer depth, height, width;
};

// Which pixel stands at `at`, or -1 for none.
INLINE integer source(integer at, integer size, bool reflect) {
    if (at >= 0 && at < size) return at;
    if (!reflect) return -1;
    at = (at < 0 ? -1 - at : at) % (2 * size);
    return at < size ? at : 2 * size - 1 - at;
}

KERNEL correlate(const real *image, integer nz, integer ny, integer nx, const real *taps, integer tz,
                 integer ty, integer tx, integer z0, integer y0, integer x0, integer reflect,
                 real *out, integer depth, integer height, integer width) {
    const Box box{depth, height, width};
    PIXELS(box) {
        real sum = 0;
        for (integer a = 0; a < tz; a++) {
            for (integer b = 0; b < ty; b++) {
                const integer plane = source(z + z0 + a, nz, reflect), row = source(y + y0 + b, ny, reflect);
                if (plane < 0 || row < 0) continue;
                for (integer c = 0; c < tx; c++) {
                    const integer column = source(x + x0 + c, nx, reflect);
                    if (column >= 0) sum += taps[(a * ty + b) * tx + c] * image[(plane * ny + row) * nx + column];
                }
            }
        }
        out[(z * height + y) * width + x] = sum;
    }
}

KERNEL sparse_product(const integer *starts, const integer *columns, const real *values, const real *x,
                      real *out, integer size) {
    ELEMENTS(j, size) {
        real sum = 0;
        for (integer n = starts[j]; n < starts[j + 1]; n++) sum += values[n] * x[columns[n]];
        out[j] = sum;
    }
}

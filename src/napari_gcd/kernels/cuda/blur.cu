// Blur: correlation with a small kernel, and the product with a sparse matrix.

struct Shape {
    integer depth, height, width;
};

// Return the pixel that `index` refers to along an axis. Beyond the border, that is the mirrored
// pixel if `reflect` is set, and otherwise -1 for none.
INLINE integer source_index(integer index, integer size, bool reflect) {
    if (index >= 0 && index < size) return index;
    if (!reflect) return -1;
    index = (index < 0 ? -1 - index : index) % (2 * size);
    return index < size ? index : 2 * size - 1 - index;
}

// Set out[j] = sum_t taps[t] image[j + (z0, y0, x0) + t]. The image has the shape (nz, ny, nx),
// the taps (tz, ty, tx), and `out` (depth, height, width).
KERNEL correlate(const real *image, integer nz, integer ny, integer nx, const real *taps,
                 integer tz, integer ty, integer tx, integer z0, integer y0, integer x0,
                 integer reflect, real *out, integer depth, integer height, integer width) {
    const Shape shape{depth, height, width};
    PIXELS(shape) {
        real sum = 0;
        for (integer a = 0; a < tz; a++) {
            for (integer b = 0; b < ty; b++) {
                const integer plane = source_index(z + z0 + a, nz, reflect),
                              row = source_index(y + y0 + b, ny, reflect);
                if (plane < 0 || row < 0) continue;
                for (integer c = 0; c < tx; c++) {
                    const integer column = source_index(x + x0 + c, nx, reflect);
                    if (column >= 0)
                        sum += taps[(a * ty + b) * tx + c] *
                               image[(plane * ny + row) * nx + column];
                }
            }
        }
        out[(z * height + y) * width + x] = sum;
    }
}

// Multiply `x` by a matrix in compressed sparse row (CSR) form.
KERNEL sparse_product(const integer *row_starts, const integer *columns, const real *values,
                      const real *x, real *out, integer size) {
    ELEMENTS(j, size) {
        real sum = 0;
        for (integer n = row_starts[j]; n < row_starts[j + 1]; n++)
            sum += values[n] * x[columns[n]];
        out[j] = sum;
    }
}

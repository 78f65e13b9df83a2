/* Products and substitutions with sparse matrices, in SciPy's compressed formats. */
#include "kernel.h"

/* out = A x, for A by rows. Each row has four separate sums, which keeps the processor from waiting for one. */
EXPORT void sparse_times(int rows, const int64_t *starts, const int32_t *columns, const double *values, const double *x,
                         double *restrict out) {
    for (int row = 0; row < rows; row++) {
        double sums[LANES] = {0};
        int64_t k = starts[row];
        for (; k + LANES <= starts[row + 1]; k += LANES)
            for (int lane = 0; lane < LANES; lane++) sums[lane] += values[k + lane] * x[columns[k + lane]];
        for (; k < starts[row + 1]; k++) sums[0] += values[k] * x[columns[k]];
        out[row] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    }
}

/* out += Aᵀ y */
EXPORT void sparse_transposed(int rows, const int64_t *starts, const int32_t *columns, const double *values,
                              const double *y, double *restrict out) {
    for (int row = 0; row < rows; row++)
#pragma GCC unroll 4
        for (int64_t k = starts[row]; k < starts[row + 1]; k++) out[columns[k]] += values[k] * y[row];
}

static inline void subtract_multiple(size_t width, double factor, const double *restrict from, double *restrict to) {
    for (size_t k = 0; k < width; k++) to[k] -= factor * from[k];
}

/* X ← T⁻¹ X. T is held by columns and has its whole diagonal, and X is (n, width).

   Row i of X is kept as row `place[i]`, which spares the caller a permutation of the result. */
EXPORT void substitute(bool lower, int n, const int32_t *starts, const int32_t *rows, const double *values, int width,
                       const int32_t *place, double *X) {
    for (int step = 0; step < n; step++) {
        int column = lower ? step : n - 1 - step;
        double *known = X + (size_t)place[column] * width;
        for (int k = starts[column]; k < starts[column + 1]; k++)
            if (rows[k] == column && values[k] != 1.0)
                for (int j = 0; j < width; j++) known[j] /= values[k];
        for (int k = starts[column]; k < starts[column + 1]; k++)
            if (rows[k] != column) subtract_multiple(width, values[k], known, X + (size_t)place[rows[k]] * width);
    }
}

/* Substitution with a sparse triangular factor, for many right-hand sides at once. `conic/many_solves.py` calls it. */
#include "kernel.h"

static inline void subtract_multiple(size_t width, double factor, const double *restrict from, double *restrict to) {
    for (size_t k = 0; k < width; k++) to[k] -= factor * from[k];
}

/* X ← T⁻¹ X. T is held by columns and has its whole diagonal, and X is (n, width), row after row. */
EXPORT void substitute(bool lower, int n, const int32_t *starts, const int32_t *rows, const double *values, int width,
                       double *X) {
    for (int step = 0; step < n; step++) {
        int column = lower ? step : n - 1 - step;
        double *known = X + (size_t)column * width;
        for (int k = starts[column]; k < starts[column + 1]; k++)
            if (rows[k] == column && values[k] != 1.0)
                for (int j = 0; j < width; j++) known[j] /= values[k];
        for (int k = starts[column]; k < starts[column + 1]; k++)
            if (rows[k] != column) subtract_multiple(width, values[k], known, X + (size_t)rows[k] * width);
    }
}

/* Dense real matrices in panels: a panel is four rows, with one Lanes for each column.

   A symmetric or triangular matrix keeps only the columns that reach its diagonal, so panel g has 4 (g + 1) of them.
   Entries above the diagonal are in those columns too, and are never used. */
#pragma once

#include "kernel.h"

#define REGULARISATION 3e-15 /* as in shares.py */
#define EMPTY_DIAGONAL 1e-12
#define BREAKDOWN 1e-12 /* a pivot below minus this share of its diagonal is rounding that the elimination has magnified */
#define AHEAD 96 /* a large factor is not in the cache, so a substitution asks for it this many columns early */

/* Where panel g of a triangle begins. For g panels, that is also their whole length. */
static inline size_t panel_start(size_t g) { return LANES * g * (g + 1) / 2; }

/* Entry (i, j) of a triangle, for j ≤ i. */
static inline double *entry_at(Lanes *F, unsigned i, unsigned j) {
    return (double *)(F + panel_start(i / LANES) + j) + i % LANES;
}

typedef struct {
    Lanes upper[LANES], lower[LANES];
} Tiles;

/* A Bᵀ over the first `depth` columns, for two panels of A at once: that keeps both of the processor's units busy. */
static inline Tiles tile_products(int depth, const Lanes *upper, const Lanes *lower, const Lanes *B) {
    Tiles sums = {0};
    for (int k = 0; k < depth; k++) {
        const double *column = (const double *)(B + k);
        for (int j = 0; j < LANES; j++) {
            sums.upper[j] += upper[k] * column[j];
            sums.lower[j] += lower[k] * column[j];
        }
    }
    return sums;
}

/* The triangle of G Gᵀ, for G of `groups` full panels. */
static inline void symmetric_product(int groups, size_t dim, const Lanes *G, Lanes *out) {
    for (int g = 0; g < groups; g += 2) {
        int next = smaller(g + 1, groups - 1);
        for (int b = 0; b <= next; b++) {
            Tiles sums = tile_products(dim, G + g * dim, G + next * dim, G + b * dim);
            for (int j = 0; j < LANES; j++) {
                if (b <= g) out[panel_start(g) + b * LANES + j] = sums.upper[j];
                out[panel_start(next) + b * LANES + j] = sums.lower[j];
            }
        }
    }
}

/* Take from columns 4b to 4b + 3 of F what the first `depth` columns of the factor account for. */
static inline void subtract_earlier_columns(int groups, int b, int depth, Lanes *F) {
    for (int g = b; g < groups; g += 2) {
        Lanes *upper = F + panel_start(g);
        Lanes *lower = F + panel_start(smaller(g + 1, groups - 1));
        Tiles sums = tile_products(depth, upper, lower, F + panel_start(b));
        for (int j = 0; j < LANES; j++) {
            upper[b * LANES + j] -= sums.upper[j];
            if (lower != upper) lower[b * LANES + j] -= sums.lower[j];
        }
    }
}

/* `original` is the normal matrix's own diagonal entry, which sets the size of the rounding error in the pivot.

   A dependent row leaves only that error, of either sign. Its size then serves as the pivot. */
static inline double safe_pivot(double pivot, double original, double shift) {
    if (original == 0) return EMPTY_DIAGONAL;
    return fabs(pivot) + shift * original;
}

/* Turn column c into that of the factor, and update the other columns of its tile. The diagonal gets 1 / L_cc. */
static inline void eliminate_column(int groups, int c, double original, double shift, Lanes *F) {
    int b = c / LANES;
    int lane = c % LANES;
    double inverse = 1 / sqrt(safe_pivot(*entry_at(F, c, c), original, shift));
    Lanes top = F[panel_start(b) + c] * inverse;
    for (int g = b; g < groups; g++) {
        Lanes *tile = F + panel_start(g) + b * LANES;
        Lanes column = tile[lane] *= inverse;
        for (int j = lane + 1; j < LANES; j++) tile[j] -= column * top[j];
    }
    *entry_at(F, c, c) = inverse;
}

/* Cholesky's method on the first `pivots` columns. With those first, F = [F₁₁ ·; F₂₁ F₂₂] becomes

       [L ·; B  F₂₂ − B Bᵀ],    where L Lᵀ = F₁₁ and B = F₂₁ L⁻ᵀ.

   Each pivot is raised by `shift` times its diagonal. The result says whether that was enough. It may not be where one
   variable is in a hundred rows: after the first of them, the rest of the front is then a dense matrix of rounding. */
static inline bool partial_cholesky(const Front *front, const double *diagonal, double shift, Lanes *F) {
    bool is_sound = true;
    int groups = groups_for(front->size);
    for (int b = 0; b < groups; b++) {
        if (b > 0) subtract_earlier_columns(groups, b, smaller(b * LANES, front->pivots), F);
        for (int c = b * LANES; c < smaller((b + 1) * LANES, front->pivots); c++) {
            double original = diagonal[front->rows[c]];
            is_sound &= *entry_at(F, c, c) >= -(BREAKDOWN + shift) * original;
            eliminate_column(groups, c, original, shift, F);
        }
    }
    return is_sound;
}

/* How many columns of panel g belong to [L; B]. A front's factor is those, panel after panel. */
static inline int factor_width(const Front *front, int g) { return smaller((g + 1) * LANES, front->pivots); }

/* x₁ ← L⁻¹ x₁, and then x₂ ← x₂ − B x₁. Returns the end of the front's factor. */
static inline const Lanes *substitute_forwards(const Front *front, const Lanes *panel, Lanes *local) {
    double *x = (double *)local;
    for (int g = 0; g < groups_for(front->size); g++) {
        int width = factor_width(front, g);
        int first = g * LANES;
        Lanes sum = {0};
        for (int k = 0; k < smaller(first, width); k++) {
            __builtin_prefetch(panel + k + AHEAD);
            sum += panel[k] * x[k];
        }
        local[g] -= sum;
        for (int c = first; c < width; c++) {
            const double *column = (const double *)(panel + c);
            x[c] *= column[c - first];
            for (int lane = c - first + 1; lane < LANES; lane++) x[first + lane] -= column[lane] * x[c];
        }
        panel += width;
    }
    return panel;
}

/* x₁ ← L⁻ᵀ (x₁ − Bᵀ x₂), from the end of the front's factor. Returns its start. `sums` is room to work in. */
static inline const Lanes *substitute_backwards(const Front *front, const Lanes *panel, Lanes *local, Lanes *sums) {
    double *x = (double *)local;
    memset(sums, 0, front->pivots * sizeof(Lanes));
    for (int g = groups_for(front->size) - 1; g >= 0; g--) {
        int width = factor_width(front, g);
        int first = g * LANES;
        panel -= width;
        for (int c = width - 1; c >= first; c--) {
            const double *column = (const double *)(panel + c);
            double rest = x[c] - ((sums[c][0] + sums[c][1]) + (sums[c][2] + sums[c][3]));
            for (int lane = LANES - 1; lane > c - first; lane--) rest -= column[lane] * x[first + lane];
            x[c] = rest * column[c - first];
        }
        Lanes known = local[g];
        for (int k = smaller(first, width) - 1; k >= 0; k--) {
            __builtin_prefetch(panel + k - AHEAD);
            sums[k] += panel[k] * known;
        }
    }
    return panel;
}

/* Small complex matrices, row after row. Each entry has four lanes, so each call works on four matrices at once.

   At these sizes a call to LAPACK costs more than its arithmetic. */
#pragma once

#include "kernel.h"

typedef struct {
    Lanes re, im;
} Complex;

#define ORTHOGONAL 2e-15 /* two rows count as orthogonal below this cosine, which is about its own rounding error */
#define MOST_SWEEPS 30   /* Jacobi's method takes about 6 */

static inline Lanes roots(Lanes x) {
    for (int lane = 0; lane < LANES; lane++) x[lane] = sqrt(x[lane]);
    return x;
}

static inline Lanes with_signs_of(Lanes x, Lanes signs) {
    for (int lane = 0; lane < LANES; lane++) x[lane] = copysign(x[lane], signs[lane]);
    return x;
}

static inline bool all_positive(Lanes x) { return (x[0] > 0) & (x[1] > 0) & (x[2] > 0) & (x[3] > 0); }
static inline bool any_positive(Lanes x) { return (x[0] > 0) | (x[1] > 0) | (x[2] > 0) | (x[3] > 0); }

static inline Complex conjugate(Complex z) { return (Complex){z.re, -z.im}; }
static inline Complex scaled(Complex z, Lanes factor) { return (Complex){z.re * factor, z.im * factor}; }

/* Σ aₖ conj(bₖ). Four separate sums keep the processor from waiting for one. */
static inline Complex inner(int length, const Complex *a, const Complex *b) {
    Lanes re_re = {0}, im_im = {0}, im_re = {0}, re_im = {0};
    for (int k = 0; k < length; k++) {
        re_re += a[k].re * b[k].re;
        im_im += a[k].im * b[k].im;
        im_re += a[k].im * b[k].re;
        re_im += a[k].re * b[k].im;
    }
    return (Complex){re_re + im_im, im_re - re_im};
}

/* out = A Bᴴ, for A of (rows, n) and B of (n, n). */
static inline void times_adjoint(int rows, int n, const Complex *A, const Complex *B, Complex *restrict out) {
    for (int i = 0; i < rows; i++)
        for (int j = 0; j < n; j++) out[i * n + j] = inner(n, A + i * n, B + j * n);
}

/* out = Aᴴ */
static inline void adjoint(int n, const Complex *A, Complex *restrict out) {
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) out[i * n + j] = conjugate(A[j * n + i]);
}

/* Overwrite X with the lower triangular L of X = L Lᴴ. False if any lane is not positive definite. */
static inline bool cholesky(int n, Complex *X) {
    for (int j = 0; j < n; j++) {
        Complex *row = X + j * n;
        Lanes pivot = row[j].re - inner(j, row, row).re;
        if (!all_positive(pivot)) return false;
        row[j] = (Complex){roots(pivot), {0}};
        Lanes inverse = 1.0 / row[j].re;
        for (int i = j + 1; i < n; i++) {
            Complex *entry = X + i * n + j;
            Complex earlier = inner(j, X + i * n, row);
            *entry = scaled((Complex){entry->re - earlier.re, entry->im - earlier.im}, inverse);
            row[i] = (Complex){{0}, {0}};
        }
    }
    return true;
}

/* Make rows a and b orthogonal, and update their squared lengths α and β. False if they already were.

   With γ = a bᴴ and δ = (β − α)/2, let t be the smaller root of |γ|² t² + 2 δ t = 1. Then
   a ← c (a − t γ b)  and  b ← c (b + t conj(γ) a),  where c = 1 / √(1 + t² |γ|²). */
static inline bool rotate_rows(int n, Complex *restrict a, Complex *restrict b, Lanes *alpha, Lanes *beta) {
    Complex gamma = inner(n, a, b);
    Lanes gamma_squared = gamma.re * gamma.re + gamma.im * gamma.im;
    if (!any_positive(gamma_squared - ORTHOGONAL * ORTHOGONAL * *alpha * *beta)) return false;

    Lanes delta = 0.5 * (*beta - *alpha);
    Lanes radius = roots(delta * delta + gamma_squared + 1e-300); /* never 0, so that t is finite */
    Lanes t = 1.0 / (delta + with_signs_of(radius, delta));
    Lanes c = 1.0 / roots(1.0 + t * t * gamma_squared);
    Complex s = scaled(gamma, c * t);
    for (int k = 0; k < n; k++) {
        Complex u = a[k];
        Complex v = b[k];
        a[k] = (Complex){c * u.re - s.re * v.re + s.im * v.im, c * u.im - s.re * v.im - s.im * v.re};
        b[k] = (Complex){c * v.re + s.re * u.re + s.im * u.im, c * v.im + s.re * u.im - s.im * u.re};
    }
    *alpha -= t * gamma_squared;
    *beta += t * gamma_squared;
    return true;
}

/* The one-sided Jacobi method: overwrite B = U Σ Vᴴ with Σ Vᴴ, and write the diagonal of Σ². */
static inline void orthogonalise_rows(int n, Complex *B, Lanes *squares) {
    bool rotated = true;
    for (int sweep = 0; rotated && sweep < MOST_SWEEPS; sweep++) {
        for (int i = 0; i < n; i++) squares[i] = inner(n, B + i * n, B + i * n).re;
        rotated = false;
        for (int apart = 1; apart < n; apart++)
            for (int i = 0; i + apart < n; i++)
                rotated |= rotate_rows(n, B + i * n, B + (i + apart) * n, squares + i, squares + i + apart);
    }
}

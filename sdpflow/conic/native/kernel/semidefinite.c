/* Hermitian PSD blocks of one size n, in groups of four.

   The scaling is the congruence K: X ↦ R X Rᴴ, and λ is a diagonal matrix. K itself is never formed. In both spaces
   a matrix is held as in `hermitian.py`: its diagonal, then √2 times the real and the imaginary parts above it.
   So a block has n² numbers, as many as it has entries, and `batch->dim` counts either. */
#include "matrices.h"

#define ROOT2 1.4142135623730951
#define REACH_ACCURACY 1e-6 /* relative. A step goes at most 0.99 of the way to the boundary, so this is ample. */

typedef struct {
    Complex *R;         /* (groups, n, n) */
    Lanes *eigenvalues; /* (groups, n): the diagonal of λ */
    int *place;         /* (n, n): which number is the real part of entry (i, j) */
    int *all;           /* 0, 1, ..., n − 1 */
    /* Room to work in. It holds nothing between calls, and a function may give it a name of its own. */
    int *used;
    Lanes *numbers;
    Complex *X, *Z, *S, *T;
} State;

/* How far an entry's imaginary part lies after its real part. */
static inline int to_imaginary(int n) { return n * (n - 1) / 2; }

/* Copy a group's part of a vector into `numbers`. Lanes beyond the batch's end get zeros. */
static void load(const Batch *batch, int group, const double *v, Lanes *numbers) {
    int present = smaller(LANES, batch->count - group * LANES);
    size_t dim = batch->dim;
    v += group * LANES * dim;
    if (present == LANES) {
        for (size_t k = 0; k < dim; k++) numbers[k] = (Lanes){v[k], v[dim + k], v[2 * dim + k], v[3 * dim + k]};
        return;
    }
    memset(numbers, 0, dim * sizeof(Lanes));
    for (int lane = 0; lane < present; lane++)
        for (size_t k = 0; k < dim; k++) numbers[k][lane] = v[lane * dim + k];
}

static void store(const Batch *batch, int group, const Lanes *numbers, double *v) {
    int present = smaller(LANES, batch->count - group * LANES);
    size_t dim = batch->dim;
    v += group * LANES * dim;
    for (int lane = 0; lane < present; lane++)
        for (size_t k = 0; k < dim; k++) v[lane * dim + k] = numbers[k][lane];
}

/* The matrix that `numbers` stand for, on the `count` rows and columns in `chosen`. */
static inline void to_matrix(const Batch *batch, const Lanes *numbers, int count, const int *chosen, Complex *X) {
    const State *state = batch->state;
    int n = batch->size;
    for (int a = 0; a < count; a++) {
        X[a * count + a] = (Complex){numbers[chosen[a]], {0}};
        for (int b = a + 1; b < count; b++) {
            const Lanes *real = numbers + state->place[chosen[a] * n + chosen[b]];
            Complex entry = {real[0] * (1 / ROOT2), real[to_imaginary(n)] * (1 / ROOT2)};
            X[a * count + b] = entry;
            X[b * count + a] = conjugate(entry);
        }
    }
}

static void load_matrix(const Batch *batch, int group, const double *v, Complex *X) {
    const State *state = batch->state;
    load(batch, group, v, state->numbers);
    to_matrix(batch, state->numbers, batch->size, state->all, X);
}

/* The numbers of S X Sᴴ, for S of (n, depth) and a Hermitian X of (depth, depth). */
static inline void congruence_of_depth(const Batch *batch, int depth, const Complex *S, const Complex *X, Lanes *out) {
    Complex *T = ((State *)batch->state)->T;
    int n = batch->size;
    times_adjoint(n, depth, S, X, T);
    Lanes *real = out + n;
    for (int i = 0; i < n; i++) {
        out[i] = inner(depth, T + i * depth, S + i * depth).re;
        for (int j = i + 1; j < n; j++, real++) {
            Complex entry = inner(depth, T + i * depth, S + j * depth);
            real[0] = ROOT2 * entry.re;
            real[to_imaginary(n)] = ROOT2 * entry.im;
        }
    }
}

/* The same. Naming the commonest depths lets the compiler unroll their loops. */
static void congruence(const Batch *batch, int depth, const Complex *S, const Complex *X, Lanes *out) {
    switch (depth) {
        case 2: congruence_of_depth(batch, 2, S, X, out); break;
        case 3: congruence_of_depth(batch, 3, S, X, out); break;
        case 4: congruence_of_depth(batch, 4, S, X, out); break;
        case 6: congruence_of_depth(batch, 6, S, X, out); break;
        default: congruence_of_depth(batch, depth, S, X, out);
    }
}

static inline Complex *R_of(const Batch *batch, size_t group) { return ((State *)batch->state)->R + group * batch->dim; }

static inline Lanes *eigenvalues_of(const Batch *batch, size_t group) {
    return ((State *)batch->state)->eigenvalues + group * batch->size;
}

static void write_point(Batch *batch) {
    for (int k = 0; k < batch->count; k++)
        for (int i = 0; i < batch->size; i++)
            batch->point[(size_t)k * batch->dim + i] = eigenvalues_of(batch, k / LANES)[i][k % LANES];
}

static void start(Batch *batch, Memory *memory) {
    int n = batch->size;
    size_t groups = groups_for(batch->count);
    State *state = batch->state = TAKE(memory, 1, State);
    if (memory->exhausted) return;
    state->R = TAKE(memory, groups * n * n, Complex);
    state->eigenvalues = TAKE(memory, groups * n, Lanes);
    state->place = TAKE(memory, n * n, int);
    state->all = TAKE(memory, n, int);
    state->used = TAKE(memory, n, int);
    state->numbers = TAKE(memory, n * n, Lanes);
    state->X = TAKE(memory, n * n, Complex);
    state->Z = TAKE(memory, n * n, Complex);
    state->S = TAKE(memory, n * n, Complex);
    state->T = TAKE(memory, n * n, Complex);
    if (memory->exhausted) return;

    int next = n;
    for (int i = 0; i < n; i++) {
        state->all[i] = i;
        for (int j = i + 1; j < n; j++) state->place[i * n + j] = next++;
    }
    for (size_t group = 0; group < groups; group++)
        for (int i = 0; i < n; i++) {
            R_of(batch, group)[i * n + i].re += 1.0;
            eigenvalues_of(batch, group)[i] += 1.0;
        }
    write_point(batch);
}

/* R V Rᴴ */
static void times_K(const Batch *batch, const double *v, double *out) {
    const State *state = batch->state;
    for (int group = 0; group < groups_for(batch->count); group++) {
        load_matrix(batch, group, v, state->X);
        congruence(batch, batch->size, R_of(batch, group), state->X, state->numbers);
        store(batch, group, state->numbers, out);
    }
}

/* Rᴴ V R */
static void times_Kt(const Batch *batch, const double *v, double *out) {
    const State *state = batch->state;
    for (int group = 0; group < groups_for(batch->count); group++) {
        load_matrix(batch, group, v, state->X);
        adjoint(batch->size, R_of(batch, group), state->S);
        congruence(batch, batch->size, state->S, state->X, state->numbers);
        store(batch, group, state->numbers, out);
    }
}

/* List the rows of the matrix that are not zero in every lane, and return how many there are. */
static int used_rows(const Batch *batch, const Lanes *numbers, int *used) {
    int n = batch->size;
    Lanes *squares = ((State *)batch->state)->numbers;
    for (int i = 0; i < n; i++) squares[i] = numbers[i] * numbers[i];
    const Lanes *real = numbers + n;
    int count = 0;
    for (int i = 0; i < n; i++) {
        Lanes sum = squares[i];
        for (int j = i + 1; j < n; j++, real++) {
            Lanes square = real[0] * real[0] + real[to_imaginary(n)] * real[to_imaginary(n)];
            sum += square;
            squares[j] += square;
        }
        if (any_positive(sum)) used[count++] = i;
    }
    return count;
}

/* Here the lanes are four constraints on one block. Each is a matrix A that becomes Rᴴ A R, and most use few rows. */
static void scale_rows(const Batch *batch, int member, int groups, Lanes *G) {
    const State *state = batch->state;
    int n = batch->size;
    int lane = member % LANES;
    const Complex *R = R_of(batch, member / LANES);
    Complex *R_adjoint = state->Z;
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) {
            double re = R[j * n + i].re[lane];
            double im = -R[j * n + i].im[lane];
            R_adjoint[i * n + j] = (Complex){{re, re, re, re}, {im, im, im, im}};
        }

    for (int g = 0; g < groups; g++, G += batch->dim) {
        int depth = used_rows(batch, G, state->used);
        to_matrix(batch, G, depth, state->used, state->X);
        if (depth < n)
            for (int i = 0; i < n; i++)
                for (int a = 0; a < depth; a++) state->S[i * depth + a] = R_adjoint[i * n + state->used[a]];
        congruence(batch, depth, depth < n ? state->S : R_adjoint, state->X, G);
    }
}

/* U ∘ V = (U V + V U) / 2, so with a diagonal λ entry (i, j) is divided by (λᵢ + λⱼ) / 2. */
static void centring(const Batch *batch, double target, const double *dx, const double *dz, double *out) {
    const State *state = batch->state;
    int n = batch->size;
    Complex *product = state->T;
    for (int group = 0; group < groups_for(batch->count); group++) {
        const Lanes *lambda = eigenvalues_of(batch, group);
        load_matrix(batch, group, dx, state->X);
        load_matrix(batch, group, dz, state->Z);
        times_adjoint(n, n, state->X, state->Z, product);
        Lanes *real = state->numbers + n;
        for (int i = 0; i < n; i++) {
            state->numbers[i] = (target - product[i * n + i].re) / lambda[i];
            for (int j = i + 1; j < n; j++, real++) {
                Lanes factor = -ROOT2 / (lambda[i] + lambda[j]);
                real[0] = factor * (product[i * n + j].re + product[j * n + i].re);
                real[to_imaginary(n)] = factor * (product[i * n + j].im - product[j * n + i].im);
            }
        }
        store(batch, group, state->numbers, out);
    }
}

/* The Cholesky factor L of t λ + D. False if that is not positive definite in every lane. */
static bool factor_of_sum(const Batch *batch, int group, double t, const Complex *D, Complex *L) {
    int n = batch->size;
    const Lanes *lambda = eigenvalues_of(batch, group);
    memcpy(L, D, batch->dim * sizeof(Complex));
    for (int i = 0; i < n; i++) L[i * n + i].re += t * lambda[i];
    return cholesky(n, L);
}

/* The least t from `known` on for which t λ + D is positive definite, from above, by bisection. */
static double reach_of_group(const Batch *batch, int group, const double *d, double known) {
    const State *state = batch->state;
    load_matrix(batch, group, d, state->X);
    double low = known;
    double high = known;
    while (isfinite(high) && !factor_of_sum(batch, group, high, state->X, state->T)) {
        low = high;
        high *= 2;
    }
    while (isfinite(high) && high - low > REACH_ACCURACY * high) {
        double middle = (low + high) / 2;
        if (factor_of_sum(batch, group, middle, state->X, state->T)) high = middle;
        else low = middle;
    }
    return high;
}

/* `known` must be positive. */
static double reach(const Batch *batch, const double *dx, const double *dz, double known) {
    for (int group = 0; group < groups_for(batch->count); group++) {
        known = reach_of_group(batch, group, dx, known);
        known = reach_of_group(batch, group, dz, known);
    }
    return known;
}

/* Lᴴ, where L Lᴴ = λ + D. */
static bool upper_factor(const Batch *batch, int group, const double *d, Complex *out) {
    const State *state = batch->state;
    load_matrix(batch, group, d, out);
    if (!factor_of_sum(batch, group, 1.0, out, state->T)) return false;
    adjoint(batch->size, state->T, out);
    return true;
}

/* With X = L Lᴴ, Z = M Mᴴ and Mᴴ L = U λ Vᴴ, the factor L V λ^(−1/2) takes both X and Z to λ. */
static void move(Batch *batch, const double *dx, const double *dz) {
    const State *state = batch->state;
    int n = batch->size;
    Complex *L_adjoint = state->X, *M_adjoint = state->Z, *B = state->S;
    for (int group = 0; group < groups_for(batch->count); group++) {
        Lanes *lambda = eigenvalues_of(batch, group);
        if (!upper_factor(batch, group, dx, L_adjoint) || !upper_factor(batch, group, dz, M_adjoint)) {
            lambda[0] *= NAN; /* the caller looks for this */
            break;
        }
        times_adjoint(n, n, M_adjoint, L_adjoint, B);
        orthogonalise_rows(n, B, lambda); /* B is now λ Vᴴ */
        for (int i = 0; i < n; i++) {
            lambda[i] = roots(lambda[i]);
            Lanes factor = 1.0 / (lambda[i] * roots(lambda[i]));
            for (int j = 0; j < n; j++) B[i * n + j] = scaled(B[i * n + j], factor);
        }
        Complex *R = R_of(batch, group);
        times_adjoint(n, n, R, L_adjoint, state->T);
        times_adjoint(n, n, state->T, B, R);
    }
    write_point(batch);
}

const Methods SEMIDEFINITE = {start, times_K, times_Kt, centring, reach, move, scale_rows};

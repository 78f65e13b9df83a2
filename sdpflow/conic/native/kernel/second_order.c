/* Second-order cones, each with a dense K.

   With J = diag(1, −1, ..., −1):  det u = uᵀ J u,  and  u ∘ v = (u·v, u₀ v₁ + v₀ u₁). */
#include "kernel.h"

typedef struct {
    double *det; /* of each cone's λ */
    double *x, *z, *w;
    Lanes *row;
} State;

static inline double dot(int dim, const double *u, const double *v) {
    double sum = 0.0;
    for (int i = 0; i < dim; i++) sum += u[i] * v[i];
    return sum;
}

/* uᵀ J v */
static inline double lorentz(int dim, const double *u, const double *v) {
    return u[0] * v[0] - dot(dim - 1, u + 1, v + 1);
}

/* The caller has set K. */
static void start(Batch *batch, Memory *memory) {
    State *state = batch->state = TAKE(memory, 1, State);
    if (memory->exhausted) return;
    state->det = TAKE(memory, batch->count, double);
    state->x = TAKE(memory, batch->dim, double);
    state->z = TAKE(memory, batch->dim, double);
    state->w = TAKE(memory, batch->dim, double);
    state->row = TAKE(memory, batch->dim, Lanes);
    if (memory->exhausted) return;
    for (size_t k = 0; k < (size_t)batch->count; k++) {
        batch->point[k * batch->dim] = 1.0;
        state->det[k] = 1.0;
    }
}

static void times_K(const Batch *batch, const double *v, double *out) {
    size_t dim = batch->dim;
    for (size_t first = 0; first < batch->count * dim; first += dim)
        for (size_t i = first; i < first + dim; i++) out[i] = dot(dim, batch->K + i * dim, v + first);
}

static void times_Kt(const Batch *batch, const double *v, double *out) {
    size_t dim = batch->dim;
    for (size_t first = 0; first < batch->count * dim; first += dim) {
        const double *K = batch->K + first * dim;
        for (size_t j = 0; j < dim; j++) {
            double sum = 0.0;
            for (size_t i = 0; i < dim; i++) sum += K[i * dim + j] * v[first + i];
            out[first + j] = sum;
        }
    }
}

static void scale_rows(const Batch *batch, int member, int groups, Lanes *G) {
    size_t dim = batch->dim;
    const double *K = batch->K + member * dim * dim;
    Lanes *A = ((State *)batch->state)->row;
    for (int g = 0; g < groups; g++, G += dim) {
        memcpy(A, G, dim * sizeof(Lanes));
        for (size_t j = 0; j < dim; j++) {
            Lanes sum = {0};
            for (size_t i = 0; i < dim; i++) sum += A[i] * K[i * dim + j];
            G[j] = sum;
        }
    }
}

/* Solve λ ∘ u = target · e − dx ∘ dz. */
static void centring(const Batch *batch, double target, const double *dx, const double *dz, double *u) {
    const State *state = batch->state;
    int dim = batch->dim;
    const double *point = batch->point;
    for (int k = 0; k < batch->count; k++, point += dim, dx += dim, dz += dim, u += dim) {
        double *right = state->w;
        right[0] = target - dot(dim, dx, dz);
        for (int i = 1; i < dim; i++) right[i] = -(dx[0] * dz[i] + dz[0] * dx[i]);
        u[0] = lorentz(dim, point, right) / state->det[k];
        for (int i = 1; i < dim; i++) u[i] = (right[i] - u[0] * point[i]) / point[0];
    }
}

/* The largest root t of det(t λ + d) = 0. */
static inline double largest_root(int dim, const double *point, double det, const double *d) {
    double mean = lorentz(dim, d, point) / det;
    double discriminant = mean * mean - lorentz(dim, d, d) / det;
    return (discriminant > 0 ? sqrt(discriminant) : 0.0) - mean;
}

static double reach(const Batch *batch, const double *dx, const double *dz, double known) {
    const State *state = batch->state;
    size_t dim = batch->dim;
    for (size_t k = 0; k < (size_t)batch->count; k++) {
        const double *point = batch->point + k * dim;
        double along_x = largest_root(dim, point, state->det[k], dx + k * dim);
        double along_z = largest_root(dim, point, state->det[k], dz + k * dim);
        if (along_x > known) known = along_x;
        if (along_z > known) known = along_z;
    }
    return known;
}

/* u ← W u, for the symmetric W = size · (w wᵀ / w₀ − J). */
static inline void rotate(int dim, const double *w, double size, double *u) {
    double along = dot(dim, w, u) / w[0];
    u[0] = size * (along * w[0] - u[0]);
    for (int i = 1; i < dim; i++) u[i] = size * (along * w[i] + u[i]);
}

/* The new factor W, with W z = W⁻¹ x, is the hyperbolic rotation half way from J z to x, times a number. */
static void move(Batch *batch, const double *dx, const double *dz) {
    State *state = batch->state;
    size_t dim = batch->dim;
    double *x = state->x, *z = state->z, *w = state->w;
    for (size_t k = 0; k < (size_t)batch->count; k++, dx += dim, dz += dim) {
        double *point = batch->point + k * dim;
        for (size_t i = 0; i < dim; i++) {
            x[i] = point[i] + dx[i];
            z[i] = point[i] + dz[i];
        }
        double x_size = sqrt(lorentz(dim, x, x));
        double z_size = sqrt(lorentz(dim, z, z));
        double length = sqrt(2 + 2 * dot(dim, x, z) / (x_size * z_size));
        double x_share = 1 / (x_size * length);
        double z_share = 1 / (z_size * length);
        w[0] = x_share * x[0] + z_share * z[0] + 1.0;
        for (size_t i = 1; i < dim; i++) w[i] = x_share * x[i] - z_share * z[i];

        double size = sqrt(x_size / z_size);
        for (size_t i = 0; i < dim; i++) rotate(dim, w, size, batch->K + (k * dim + i) * dim); /* K ← K W */
        rotate(dim, w, size, z);
        memcpy(point, z, dim * sizeof(double));
        state->det[k] = x_size * z_size;
    }
}

const Methods SECOND_ORDER = {start, times_K, times_Kt, centring, reach, move, scale_rows};

/* Non-negative and free variables, for which K is a number. */
#include "kernel.h"

static void start_orthant(Batch *batch, Memory *memory) {
    batch->K = TAKE(memory, batch->count, double);
    if (memory->exhausted) return;
    for (int k = 0; k < batch->count; k++) {
        batch->K[k] = 1.0;
        batch->point[k] = 1.0;
    }
}

static void times_K(const Batch *batch, const double *v, double *out) {
    for (int k = 0; k < batch->count; k++) out[k] = batch->K[k] * v[k];
}

static void scale_rows(const Batch *batch, int member, int groups, Lanes *G) {
    for (int g = 0; g < groups; g++) G[g] *= batch->K[member];
}

static void centring(const Batch *batch, double target, const double *dx, const double *dz, double *out) {
    for (int k = 0; k < batch->count; k++) out[k] = (target - dx[k] * dz[k]) / batch->point[k];
}

static double reach(const Batch *batch, const double *dx, const double *dz, double known) {
    for (int k = 0; k < batch->count; k++) {
        double fall = dx[k] < dz[k] ? -dx[k] : -dz[k];
        if (fall > known * batch->point[k]) known = fall / batch->point[k];
    }
    return known;
}

static void move(Batch *batch, const double *dx, const double *dz) {
    for (int k = 0; k < batch->count; k++) {
        double x = batch->point[k] + dx[k];
        double z = batch->point[k] + dz[k];
        batch->K[k] *= sqrt(x / z);
        batch->point[k] = sqrt(x * z);
    }
}

const Methods ORTHANT = {start_orthant, times_K, times_K, centring, reach, move, scale_rows};

/* The state of free variables is x. Their λ stays 0. */
static void start_free(Batch *batch, Memory *memory) {
    batch->K = TAKE(memory, batch->count, double);
    batch->state = TAKE(memory, batch->count, double);
}

static void no_centring(const Batch *batch, double target, const double *dx, const double *dz, double *out) {
    memset(out, 0, batch->count * sizeof(double));
}

static double no_boundary(const Batch *batch, const double *dx, const double *dz, double known) { return known; }

static void move_free(Batch *batch, const double *dx, const double *dz) {
    double *x = batch->state;
    for (int k = 0; k < batch->count; k++) x[k] += batch->K[k] * dx[k];
}

void weigh_free(Batch *batch, double K, double *scaled_x) {
    const double *x = batch->state;
    for (int k = 0; k < batch->count; k++) {
        batch->K[k] = K;
        scaled_x[k] = x[k] / K;
    }
}

const Methods FREE = {start_free, times_K, times_K, no_centring, no_boundary, move_free, scale_rows};

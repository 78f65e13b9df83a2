/* The methods of a whole program: each hands every batch its part of the vectors. */
#include "kernel.h"

/* In the order of `_KINDS` in compiled.py. */
static const Methods *const KINDS[] = {&FREE, &ORTHANT, &SECOND_ORDER, &SEMIDEFINITE};

#define EACH_BATCH(batch, cones) \
    for (Batch *batch = (cones)->batches; batch < (cones)->batches + (cones)->batch_count; batch++)

/* On x86-64 the kernel is compiled for instructions that processors have had since about 2013. */
#ifdef __x86_64__
__attribute__((target("arch=x86-64"))) EXPORT bool runs_here(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#else
EXPORT bool runs_here(void) { return true; }
#endif

EXPORT void cones_free(Cones *cones) {
    release(&cones->memory);
    free(cones);
}

/* `shapes` has each batch's kind, count, size and dim. The cones keep λ in `point`, and the second-order cones keep
   their matrices in `K`, where the caller has put the first ones. NULL means that memory ran out. */
EXPORT Cones *cones_new(int batch_count, const int32_t (*shapes)[4], double *point, double *K) {
    Cones *cones = calloc(1, sizeof(Cones));
    if (!cones) return NULL;
    cones->batch_count = batch_count;
    cones->batches = TAKE(&cones->memory, batch_count, Batch);
    size_t first = 0;
    for (int k = 0; k < batch_count && !cones->memory.exhausted; k++) {
        Batch *batch = cones->batches + k;
        *batch = (Batch){KINDS[shapes[k][0]], shapes[k][1], shapes[k][2], shapes[k][3], first, point + first};
        size_t variables = (size_t)batch->count * batch->dim;
        if (batch->methods == &SECOND_ORDER) {
            batch->K = K;
            K += variables * batch->dim;
        }
        batch->methods->start(batch, &cones->memory);
        first += variables;
    }
    if (!cones->memory.exhausted) return cones;
    cones_free(cones);
    return NULL;
}

EXPORT void cones_times_K(const Cones *cones, const double *v, double *out) {
    EACH_BATCH(batch, cones) batch->methods->times_K(batch, v + batch->first, out + batch->first);
}

EXPORT void cones_times_Kt(const Cones *cones, const double *v, double *out) {
    EACH_BATCH(batch, cones) batch->methods->times_Kt(batch, v + batch->first, out + batch->first);
}

EXPORT void cones_centring(const Cones *cones, double target, const double *dx, const double *dz, double *out) {
    EACH_BATCH(batch, cones)
        batch->methods->centring(batch, target, dx + batch->first, dz + batch->first, out + batch->first);
}

EXPORT double cones_reach(const Cones *cones, const double *dx, const double *dz, double known) {
    EACH_BATCH(batch, cones) known = batch->methods->reach(batch, dx + batch->first, dz + batch->first, known);
    return known;
}

EXPORT void cones_move(Cones *cones, const double *dx, const double *dz) {
    EACH_BATCH(batch, cones) batch->methods->move(batch, dx + batch->first, dz + batch->first);
}

/* Give the free variables this K, and write their part of the scaled x. */
EXPORT void cones_weigh(Cones *cones, double K, double *scaled_x) {
    EACH_BATCH(batch, cones) if (batch->methods == &FREE) weigh_free(batch, K, scaled_x + batch->first);
}

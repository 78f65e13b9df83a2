/* What the kernel's files share. `compiled.py` calls the functions marked EXPORT. */
#pragma once

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define EXPORT __attribute__((visibility("default")))

/* Four numbers on which the processor works at once. Arithmetic on them is written as for one number. */
#define LANES 4
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));

static inline int smaller(int a, int b) { return a < b ? a : b; }
static inline int larger(int a, int b) { return a > b ? a : b; }

/* How many groups of four hold `count` things. */
static inline int groups_for(int count) { return (count + LANES - 1) / LANES; }

/* Memory that is freed all at once. After any `take` has failed, `exhausted` stays set. */
typedef struct {
    void *latest;
    bool exhausted;
} Memory;

void *take(Memory *memory, size_t count, size_t size);
void release(Memory *memory);
#define TAKE(memory, count, Type) ((Type *)take(memory, count, sizeof(Type)))

/* The entries of one row of A that lie in one cone. */
typedef struct {
    const double *values;
    const int32_t *columns;
    int32_t length;
    int32_t row;
} Run;

/* Cones of one kind and size. The vectors that the methods take begin at the batch's first variable. */
typedef struct Batch Batch;

/* `cones.py` gives the meaning of each method, under the same name. */
typedef struct {
    void (*start)(Batch *, Memory *);
    void (*times_K)(const Batch *, const double *v, double *out);
    void (*times_Kt)(const Batch *, const double *v, double *out);
    void (*centring)(const Batch *, double target, const double *dx, const double *dz, double *out);
    double (*reach)(const Batch *, const double *dx, const double *dz, double known);
    void (*move)(Batch *, const double *dx, const double *dz);
    /* G = A K on one cone. G[g * dim + k] is column k of rows 4g to 4g + 3. It comes filled with those of A. */
    void (*scale_rows)(const Batch *, int member, int groups, Lanes *G);
} Methods;

struct Batch {
    const Methods *methods;
    int count;
    int size;      /* n, for an n × n block; otherwise the same as dim */
    int dim;       /* variables in each cone */
    size_t first;  /* the batch's first variable */
    double *point; /* λ */
    double *K;     /* for cones that hold K as it is */
    void *state;   /* whatever else the kind needs */
};

extern const Methods FREE, ORTHANT, SECOND_ORDER, SEMIDEFINITE;

/* Free variables keep x itself, since their K is set from outside. */
void weigh_free(Batch *batch, double K, double *scaled_x);

/* All the batches of a program. */
typedef struct {
    Memory memory;
    int batch_count;
    Batch *batches;
} Cones;

/* Lists kept one after another: list k is items[starts[k]] up to items[starts[k + 1]]. */
typedef struct {
    int count;
    size_t *starts;
    int32_t *items;
} Lists;

static inline int length_of(const Lists *lists, int k) { return (int)(lists->starts[k + 1] - lists->starts[k]); }
static inline int32_t *list_of(const Lists *lists, int k) { return lists->items + lists->starts[k]; }

/* A dense part of the normal matrix. It eliminates its first rows, and passes the others on to its parent. */
typedef struct {
    int size;
    int pivots;
    int32_t *rows;
    int first_part; /* the first of the cones and the fronts that are summed into it, or NONE */
} Front;

#define NONE (-1)

/* The order of elimination. Parts are numbered: the cones first, and then the fronts. */
typedef struct {
    int cone_count;
    int front_count;
    Front *fronts;
    int32_t *next_part; /* for each part, the next one that goes into the same front, or NONE */
    int sequence_length;
    Front **sequence;   /* the fronts that are not empty, each after its children */
    int32_t *row_order; /* their pivots, in that order */
} Tree;

/* NULL if the part is a cone. */
static inline Front *front_numbered(const Tree *tree, int part) {
    return part < tree->cone_count ? NULL : tree->fronts + (part - tree->cone_count);
}

static inline void add_part(Tree *tree, Front *front, int part) {
    tree->next_part[part] = front->first_part;
    front->first_part = part;
}

void find_fronts(const Lists *rows_of_cone, int row_count, const bool *is_linking, Tree *tree, Memory *scratch);
void plan_tree(const Lists *rows_of_cone, int row_count, const bool *is_linking, Tree *tree, Memory *memory);

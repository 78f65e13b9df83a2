/* The normal matrix M = G Gᵀ, with G = A K, factorised in dense fronts along the tree.

   A front's matrix F is the sum of its cones' shares and of what its children pass on. Each share is computed from
   the rows of A when its front needs it, so neither G nor M is ever held whole. */
#include "panels.h"

typedef struct {
    Memory memory;
    const Cones *cones;
    int row_count;
    int32_t *batch_of;  /* for each cone */
    int32_t *member_of; /* its place in that batch */
    Lists rows_of_cone;
    Run *runs; /* one for each item of those lists */
    Tree tree;

    Lanes *factors; /* every front's [L; B], in the tree's sequence */
    double *diagonal;
    /* Room to work in */
    Lanes *G, *share, *F, *local, *sums;
    double *stack;
    int32_t *place_of_row; /* in the present front */
    int32_t *places;
} Factor;

/* A, by rows. The entries that a row has in one cone lie together. */
typedef struct {
    const int64_t *starts;
    const int32_t *columns;
    const double *values;
} Sparse;

/* The run of `row` that begins at entry `first`. */
static Run run_from(Sparse A, const int32_t *cone_of, int row, int64_t first) {
    int64_t end = first + 1;
    while (end < A.starts[row + 1] && cone_of[A.columns[end]] == cone_of[A.columns[first]]) end++;
    return (Run){A.values + first, A.columns + first, end - first, row};
}

static void number_cones(Factor *factor, int32_t *cone_of) {
    int cone = 0;
    for (int k = 0; k < factor->cones->batch_count; k++) {
        const Batch *batch = factor->cones->batches + k;
        for (int member = 0; member < batch->count; member++, cone++) {
            factor->batch_of[cone] = k;
            factor->member_of[cone] = member;
            for (int i = 0; i < batch->dim; i++) *cone_of++ = cone;
        }
    }
}

static void count_runs(Factor *factor, Sparse A, const int32_t *cone_of) {
    Lists *lists = &factor->rows_of_cone;
    for (int row = 0; row < factor->row_count; row++)
        for (int64_t k = A.starts[row]; k < A.starts[row + 1]; k += run_from(A, cone_of, row, k).length)
            lists->starts[cone_of[A.columns[k]] + 1]++;
    for (int cone = 0; cone < lists->count; cone++) lists->starts[cone + 1] += lists->starts[cone];
}

/* List each cone's rows and runs, in `row_order` if there is one. `found` is room to work in. */
static void list_runs(Factor *factor, Sparse A, const int32_t *cone_of, const int32_t *row_order, int32_t *found) {
    Lists *lists = &factor->rows_of_cone;
    memset(found, 0, lists->count * sizeof(int32_t));
    for (int i = 0; i < factor->row_count; i++) {
        int row = row_order ? row_order[i] : i;
        for (int64_t k = A.starts[row]; k < A.starts[row + 1];) {
            int cone = cone_of[A.columns[k]];
            size_t place = lists->starts[cone] + found[cone]++;
            lists->items[place] = row;
            factor->runs[place] = run_from(A, cone_of, row, k);
            k += factor->runs[place].length;
        }
    }
}

/* Cut A into the cones' runs, and find the tree. It stops early if memory runs out. */
static void analyse(Factor *factor, Sparse A, const bool *is_linking, Memory *scratch) {
    Memory *memory = &factor->memory;
    Lists *lists = &factor->rows_of_cone;
    size_t variables = 0;
    for (int k = 0; k < factor->cones->batch_count; k++) {
        lists->count += factor->cones->batches[k].count;
        variables += (size_t)factor->cones->batches[k].count * factor->cones->batches[k].dim;
    }
    factor->batch_of = TAKE(memory, lists->count, int32_t);
    factor->member_of = TAKE(memory, lists->count, int32_t);
    lists->starts = TAKE(memory, lists->count + 1, size_t);
    int32_t *cone_of = TAKE(scratch, variables, int32_t);
    int32_t *found = TAKE(scratch, lists->count, int32_t);
    if (memory->exhausted || scratch->exhausted) return;
    number_cones(factor, cone_of);
    count_runs(factor, A, cone_of);

    lists->items = TAKE(memory, lists->starts[lists->count], int32_t);
    factor->runs = TAKE(memory, lists->starts[lists->count], Run);
    if (memory->exhausted) return;
    list_runs(factor, A, cone_of, NULL, found);
    plan_tree(lists, factor->row_count, is_linking, &factor->tree, memory);
    if (!memory->exhausted) list_runs(factor, A, cone_of, factor->tree.row_order, found);
}

/* How many numbers a front passes on: one triangle of F₂₂ − B Bᵀ. */
static size_t passed_on(const Front *front) {
    size_t boundary = front->size - front->pivots;
    return boundary * (boundary + 1) / 2;
}

static void make_room(Factor *factor) {
    const Tree *tree = &factor->tree;
    size_t factor_length = 0, G_length = 0, stacked = 0, most_stacked = 0;
    int largest = 0;
    for (int k = 0; k < tree->sequence_length; k++) {
        const Front *front = tree->sequence[k];
        largest = larger(largest, front->size);
        for (int g = 0; g < groups_for(front->size); g++) factor_length += factor_width(front, g);
        for (int part = front->first_part; part != NONE; part = tree->next_part[part])
            if (front_numbered(tree, part)) stacked -= passed_on(front_numbered(tree, part));
        stacked += passed_on(front);
        if (stacked > most_stacked) most_stacked = stacked;
    }
    for (int cone = 0; cone < tree->cone_count; cone++) {
        size_t dim = factor->cones->batches[factor->batch_of[cone]].dim;
        size_t length = groups_for(length_of(&factor->rows_of_cone, cone)) * dim;
        if (length > G_length) G_length = length;
    }

    Memory *memory = &factor->memory;
    factor->factors = TAKE(memory, factor_length, Lanes);
    factor->diagonal = TAKE(memory, factor->row_count, double);
    factor->G = TAKE(memory, G_length, Lanes);
    factor->share = TAKE(memory, panel_start(groups_for(largest)), Lanes);
    factor->F = TAKE(memory, panel_start(groups_for(largest)), Lanes);
    factor->local = TAKE(memory, groups_for(largest), Lanes);
    factor->sums = TAKE(memory, largest, Lanes);
    factor->stack = TAKE(memory, most_stacked, double);
    factor->place_of_row = TAKE(memory, factor->row_count, int32_t);
    factor->places = TAKE(memory, largest, int32_t);
}

EXPORT void factor_free(Factor *factor) {
    release(&factor->memory);
    free(factor);
}

/* The cones, `columns` and `values` must outlive the factor. NULL means that memory ran out. */
EXPORT Factor *factor_new(const Cones *cones, int rows, const int64_t *starts, const int32_t *columns,
                          const double *values, const bool *is_linking) {
    Factor *factor = calloc(1, sizeof(Factor));
    if (!factor) return NULL;
    factor->cones = cones;
    factor->row_count = rows;
    Memory scratch = {0};
    analyse(factor, (Sparse){starts, columns, values}, is_linking, &scratch);
    factor->memory.exhausted |= scratch.exhausted;
    release(&scratch);
    if (!factor->memory.exhausted) make_room(factor);
    if (!factor->memory.exhausted) return factor;
    factor_free(factor);
    return NULL;
}

/* Add row i of a smaller triangle to F, where its rows and columns have these rising `places`. */
static inline void add_row(Lanes *F, const int32_t *places, int i, const double *values, int stride) {
    double *row = entry_at(F, places[i], 0);
    for (int j = 0; j <= i; j++) row[(size_t)places[j] * LANES] += values[j * stride];
}

/* Add the cone's share Gₖ Gₖᵀ to F, and at the first try to the diagonal. */
static void add_cone(Factor *factor, int cone, bool is_first_try) {
    const Batch *batch = factor->cones->batches + factor->batch_of[cone];
    const Run *runs = factor->runs + factor->rows_of_cone.starts[cone];
    int member = factor->member_of[cone];
    int height = length_of(&factor->rows_of_cone, cone);
    int groups = groups_for(height);
    size_t dim = batch->dim;
    size_t first = batch->first + member * dim;

    memset(factor->G, 0, groups * dim * sizeof(Lanes));
    for (int i = 0; i < height; i++) {
        double *row = (double *)(factor->G + i / LANES * dim) + i % LANES;
        for (int k = 0; k < runs[i].length; k++) row[(runs[i].columns[k] - first) * LANES] = runs[i].values[k];
    }
    batch->methods->scale_rows(batch, member, groups, factor->G);
    symmetric_product(groups, dim, factor->G, factor->share);

    for (int i = 0; i < height; i++) {
        factor->places[i] = factor->place_of_row[runs[i].row];
        if (is_first_try) factor->diagonal[runs[i].row] += *entry_at(factor->share, i, i);
        add_row(factor->F, factor->places, i, entry_at(factor->share, i, 0), LANES);
    }
}

/* Add what a child has passed on to F. Returns the end of its `values`. */
static const double *add_child(Factor *factor, const Front *child, const double *values) {
    for (int i = 0; i < child->size - child->pivots; i++) {
        factor->places[i] = factor->place_of_row[child->rows[child->pivots + i]];
        add_row(factor->F, factor->places, i, values, 1);
        values += i + 1;
    }
    return values;
}

/* Sum up F. The children's values lie on top of the stack, in the order of the parts. Returns the new top. */
static double *assemble(Factor *factor, const Front *front, double *top, bool is_first_try) {
    const Tree *tree = &factor->tree;
    memset(factor->F, 0, panel_start(groups_for(front->size)) * sizeof(Lanes));
    for (int i = 0; i < front->size; i++) factor->place_of_row[front->rows[i]] = i;
    for (int part = front->first_part; part != NONE; part = tree->next_part[part])
        if (front_numbered(tree, part)) top -= passed_on(front_numbered(tree, part));

    const double *values = top;
    for (int part = front->first_part; part != NONE; part = tree->next_part[part]) {
        if (part < tree->cone_count) add_cone(factor, part, is_first_try);
        else values = add_child(factor, front_numbered(tree, part), values);
    }
    return top;
}

/* A front that breaks down is tried again with the next of these shifts, as in frontal.py. */
static const double SHIFTS[] = {REGULARISATION, 3e-14, 1e-12, 1e-10};

/* Sum up a front and eliminate its pivots. Returns the new top of the stack. */
static double *eliminate_front(Factor *factor, const Front *front, double *top) {
    double *new_top = top;
    for (size_t k = 0; k < sizeof SHIFTS / sizeof *SHIFTS; k++) {
        new_top = assemble(factor, front, top, k == 0);
        if (partial_cholesky(front, factor->diagonal, SHIFTS[k], factor->F)) break;
    }
    return new_top;
}

EXPORT void factor_factorise(Factor *factor) {
    const Tree *tree = &factor->tree;
    Lanes *kept = factor->factors;
    double *top = factor->stack;
    memset(factor->diagonal, 0, factor->row_count * sizeof(double));
    for (int k = 0; k < tree->sequence_length; k++) {
        const Front *front = tree->sequence[k];
        top = eliminate_front(factor, front, top);
        for (int g = 0; g < groups_for(front->size); g++)
            for (int c = 0; c < factor_width(front, g); c++) *kept++ = factor->F[panel_start(g) + c];
        for (int i = front->pivots; i < front->size; i++)
            for (int j = front->pivots; j <= i; j++) *top++ = *entry_at(factor->F, i, j);
    }
}

static inline void gather(const Front *front, const double *x, Lanes *local) {
    local[groups_for(front->size) - 1] = (Lanes){0};
    for (int i = 0; i < front->size; i++) ((double *)local)[i] = x[front->rows[i]];
}

/* x ← M⁻¹ x: substitute towards the root, and back. */
EXPORT void factor_solve(Factor *factor, double *x) {
    const Tree *tree = &factor->tree;
    const Lanes *panel = factor->factors;
    const double *local = (const double *)factor->local;
    for (int k = 0; k < tree->sequence_length; k++) {
        const Front *front = tree->sequence[k];
        gather(front, x, factor->local);
        panel = substitute_forwards(front, panel, factor->local);
        for (int i = 0; i < front->size; i++) x[front->rows[i]] = local[i];
    }
    for (int k = tree->sequence_length - 1; k >= 0; k--) {
        const Front *front = tree->sequence[k];
        gather(front, x, factor->local);
        panel = substitute_backwards(front, panel, factor->local, factor->sums);
        for (int i = 0; i < front->pivots; i++) x[front->rows[i]] = local[i];
    }
}

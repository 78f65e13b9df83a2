/* From the fronts as `ordering.c` finds them to a tree that is quick to factorise. */
#include "kernel.h"

/* The time that a front takes, in units of one multiplication in a large matrix product. */
#define PER_FRONT 500
#define PER_ENTRY_PASSED_ON 16

/* Whether one larger front is quicker than two. The child's pivots then act on all of the parent's rows. */
static bool worth_merging(const Front *child, const Front *parent) {
    double boundary = child->size - child->pivots;
    double added = child->pivots * ((double)parent->size * parent->size - boundary * boundary) / 2;
    return added < PER_FRONT + PER_ENTRY_PASSED_ON * boundary * boundary / 2;
}

/* Give the parent the child's pivots and parts. The child is left empty. */
static void merge(Tree *tree, Front *child, Front *parent, Memory *scratch) {
    int32_t *rows = TAKE(scratch, child->pivots + parent->size, int32_t);
    if (!rows) return;
    memcpy(rows, child->rows, child->pivots * sizeof(int32_t));
    memcpy(rows + child->pivots, parent->rows, parent->size * sizeof(int32_t));
    parent->rows = rows;
    parent->size += child->pivots;
    parent->pivots += child->pivots;
    while (child->first_part != NONE) {
        int part = child->first_part;
        child->first_part = tree->next_part[part];
        add_part(tree, parent, part);
    }
    child->size = child->pivots = 0;
}

static void merge_small_fronts(Tree *tree, Memory *scratch) {
    for (Front *parent = tree->fronts; parent < tree->fronts + tree->front_count; parent++) {
        int part = parent->first_part;
        parent->first_part = NONE;
        while (part != NONE) {
            int next = tree->next_part[part];
            Front *child = front_numbered(tree, part);
            if (child && worth_merging(child, parent)) merge(tree, child, parent, scratch);
            else add_part(tree, parent, part);
            part = next;
        }
    }
}

/* Depth first, so that what a front needs from its children is on top of a stack, in the order of its parts. */
static void put_children_first(Tree *tree, int32_t *waiting) {
    int count = 0;
    for (int k = 0; k < tree->front_count; k++) {
        const Front *front = tree->fronts + k;
        tree->sequence_length += front->size > 0;
        if (front->size > 0 && front->pivots == front->size) waiting[count++] = k;
    }
    for (int place = tree->sequence_length - 1; place >= 0; place--) {
        Front *front = tree->sequence[place] = tree->fronts + waiting[--count];
        for (int part = front->first_part; part != NONE; part = tree->next_part[part])
            if (front_numbered(tree, part)) waiting[count++] = part - tree->cone_count;
    }
}

static int compare(const void *a, const void *b) { return *(const int32_t *)a - *(const int32_t *)b; }

/* Put all the rows, and each front's, in the order of elimination. A triangle then maps into its parent's. */
static void sort_rows(Tree *tree, int32_t *rank, int32_t *rows) {
    int count = 0;
    for (int k = 0; k < tree->sequence_length; k++) {
        Front *front = tree->sequence[k];
        qsort(front->rows, front->pivots, sizeof(int32_t), compare);
        for (int i = 0; i < front->pivots; i++) {
            tree->row_order[count] = front->rows[i];
            rank[front->rows[i]] = count++;
        }
    }
    for (int k = 0; k < tree->sequence_length; k++) {
        Front *front = tree->sequence[k];
        for (int i = 0; i < front->size; i++) rows[i] = rank[front->rows[i]];
        qsort(rows + front->pivots, front->size - front->pivots, sizeof(int32_t), compare);
        for (int i = 0; i < front->size; i++) rows[i] = tree->row_order[rows[i]];
        front->rows = rows;
        rows += front->size;
    }
}

static void arrange_fronts(Tree *tree, int row_count, Memory *memory, Memory *scratch) {
    merge_small_fronts(tree, scratch);
    size_t sizes = 0;
    for (int k = 0; k < tree->front_count; k++) sizes += tree->fronts[k].size;
    tree->sequence = TAKE(memory, tree->front_count, Front *);
    tree->row_order = TAKE(memory, row_count, int32_t);
    int32_t *rows = TAKE(memory, sizes, int32_t);
    int32_t *waiting = TAKE(scratch, tree->front_count, int32_t);
    int32_t *rank = TAKE(scratch, row_count, int32_t);
    if (memory->exhausted || scratch->exhausted) return;
    put_children_first(tree, waiting);
    sort_rows(tree, rank, rows);
}

/* Every front has a pivot, so there are at most as many fronts as rows. */
void plan_tree(const Lists *rows_of_cone, int row_count, const bool *is_linking, Tree *tree, Memory *memory) {
    Memory scratch = {0};
    *tree = (Tree){
        .cone_count = rows_of_cone->count,
        .fronts = TAKE(memory, row_count, Front),
        .next_part = TAKE(memory, (size_t)rows_of_cone->count + row_count, int32_t),
    };
    if (!memory->exhausted) find_fronts(rows_of_cone, row_count, is_linking, tree, &scratch);
    if (!memory->exhausted && !scratch.exhausted) arrange_fronts(tree, row_count, memory, &scratch);
    memory->exhausted |= scratch.exhausted;
    release(&scratch);
}

/* The order in which to eliminate the rows of the normal matrix.

   Each cone makes a clique of the rows that it touches. To eliminate a row, its cliques are joined into a front, with
   any other clique that lies inside them. The rows that are then in no other clique are the front's pivots, and the
   rest stay as a new clique. Joins that add least are made first. On a feeder that works inwards from the leaves.

   Cliques have the numbers of the parts that they come from: the cones first, and then the fronts. */
#include "kernel.h"

#define CROWDED 12        /* a row in more cliques, such as a ceiling on the cost, waits until most have been joined */
#define CROWDED_FILL 1e30 /* so for each of its cliques it counts as adding this much */
#define LINKING 1e40      /* this factor makes a row that links large parts, such as steps, wait for all the others */

/* A set of numbers that is emptied in no time: k is in it if its stamp is the present one. */
typedef struct {
    int64_t *stamps;
    int64_t present;
} Set;

static void empty(Set *set) { set->present++; }
static bool contains(const Set *set, int k) { return set->stamps[k] == set->present; }

/* False if it was there already. */
static bool insert(Set *set, int k) {
    bool is_new = !contains(set, k);
    set->stamps[k] = set->present;
    return is_new;
}

typedef struct {
    const Lists *rows_of_cone;
    int row_count;
    const bool *is_linking;
    Tree *tree;
    Memory *memory;

    Lists cliques_of_row;  /* as last brought up to date by `cliques_of` */
    int32_t *listed;       /* how many of those there are */
    int32_t *clique_count; /* how many cliques each row is in now */
    int32_t *joined_to;    /* for each clique, a later one that has taken it over, or itself */

    Set joined_rows;   /* those of the front that is being tried or made */
    int32_t *joined;   /* the same rows as a list */
    Set seen_cliques;  /* those already in the list that `cliques_of` is making */
    Set tried_cliques; /* those that `absorb` has held against the front */

    double *fills;   /* for each row, or infinity once it is eliminated */
    int32_t *winner; /* a tournament: node k has the better of nodes 2k and 2k + 1, and row r is node row_count + r */
} Elimination;

typedef struct {
    const int32_t *rows;
    int size;
} Clique;

static Clique clique_numbered(const Elimination *e, int number) {
    const Front *front = front_numbered(e->tree, number);
    if (!front) return (Clique){list_of(e->rows_of_cone, number), length_of(e->rows_of_cone, number)};
    return (Clique){front->rows + front->pivots, front->size - front->pivots};
}

/* The clique that holds this one's rows now. The chain is shortened on the way. */
static int successor(Elimination *e, int clique) {
    while (e->joined_to[clique] != clique) {
        e->joined_to[clique] = e->joined_to[e->joined_to[clique]];
        clique = e->joined_to[clique];
    }
    return clique;
}

/* The `clique_count[row]` cliques that a row is in. */
static const int32_t *cliques_of(Elimination *e, int row) {
    int32_t *cliques = list_of(&e->cliques_of_row, row);
    int count = 0;
    empty(&e->seen_cliques);
    for (int k = 0; k < e->listed[row]; k++) {
        int clique = successor(e, cliques[k]);
        if (insert(&e->seen_cliques, clique)) cliques[count++] = clique;
    }
    e->listed[row] = count;
    return cliques;
}

/* Join every row that shares a clique with this one, itself first, and return how many there are. */
static int join_rows(Elimination *e, int row) {
    const int32_t *cliques = cliques_of(e, row);
    empty(&e->joined_rows);
    insert(&e->joined_rows, row);
    e->joined[0] = row;
    int size = 1;
    for (int k = 0; k < e->clique_count[row]; k++) {
        Clique clique = clique_numbered(e, cliques[k]);
        for (int i = 0; i < clique.size; i++)
            if (insert(&e->joined_rows, clique.rows[i])) e->joined[size++] = clique.rows[i];
    }
    return size;
}

/* About how many entries the row's front has beyond those of its largest clique, and one more for each row.

   So small fronts go first, and a slack is out of the way before the block that it limits is touched. */
static double fill_of(Elimination *e, int row) {
    double factor = e->is_linking[row] ? LINKING : 1.0;
    if (e->clique_count[row] > CROWDED) return factor * CROWDED_FILL * e->clique_count[row];
    double size = join_rows(e, row);
    const int32_t *cliques = list_of(&e->cliques_of_row, row);
    int largest = 0;
    for (int k = 0; k < e->clique_count[row]; k++) largest = larger(largest, clique_numbered(e, cliques[k]).size);
    return factor * (size * size - (double)largest * largest + size);
}

static bool have_same_fill(Elimination *e, int row, int other) {
    int count = e->clique_count[row];
    if (count != e->clique_count[other] || count > CROWDED || e->is_linking[row] != e->is_linking[other]) return false;
    return !memcmp(cliques_of(e, row), cliques_of(e, other), count * sizeof(int32_t));
}

static void play(Elimination *e, size_t node) {
    int left = e->winner[2 * node];
    int right = e->winner[2 * node + 1];
    e->winner[node] = e->fills[right] < e->fills[left] ? right : left;
}

static void set_fill(Elimination *e, int row, double fill) {
    if (fill == e->fills[row]) return;
    e->fills[row] = fill;
    for (size_t node = ((size_t)e->row_count + row) / 2; node >= 1; node /= 2) play(e, node);
}

static bool is_inside_front(const Elimination *e, Clique clique) {
    for (int i = 0; i < clique.size; i++)
        if (!contains(&e->joined_rows, clique.rows[i])) return false;
    return true;
}

/* Sum every clique that lies among the joined rows into the front.

   Cliques are found through their rows. The first row's must all be taken. Of the others, a crowded row has too many
   to look through, and a row that is in no clique any more has none to offer. */
static void absorb(Elimination *e, Front *front, int number) {
    empty(&e->tried_cliques);
    for (int i = 0; i < front->size; i++) {
        int row = e->joined[i];
        if (i > 0 && (e->clique_count[row] > CROWDED || e->clique_count[row] == 0)) continue;
        const int32_t *cliques = list_of(&e->cliques_of_row, row);
        for (int k = 0; k < e->listed[row]; k++) {
            int part = successor(e, cliques[k]);
            if (part == number || !insert(&e->tried_cliques, part)) continue;
            Clique clique = clique_numbered(e, part);
            if (!is_inside_front(e, clique)) continue;
            for (int j = 0; j < clique.size; j++) e->clique_count[clique.rows[j]]--;
            e->joined_to[part] = number;
            add_part(e->tree, front, part);
        }
    }
}

static void eliminate(Elimination *e, int row) {
    int number = e->tree->cone_count + e->tree->front_count;
    Front *front = e->tree->fronts + e->tree->front_count++;
    front->size = join_rows(e, row);
    front->rows = TAKE(e->memory, front->size, int32_t);
    if (!front->rows) return;
    front->first_part = NONE;
    e->joined_to[number] = number;
    absorb(e, front, number);

    for (int i = 0; i < front->size; i++)
        if (e->clique_count[e->joined[i]] == 0) {
            front->rows[front->pivots++] = e->joined[i];
            set_fill(e, e->joined[i], INFINITY);
        }
    int next = front->pivots;
    for (int i = 0; i < front->size; i++)
        if (e->clique_count[e->joined[i]] > 0) {
            front->rows[next++] = e->joined[i];
            e->clique_count[e->joined[i]]++;
        }
    for (int i = front->pivots; i < front->size; i++) {
        const int32_t *left = front->rows + i;
        bool as_before = i > front->pivots && have_same_fill(e, left[0], left[-1]);
        set_fill(e, *left, as_before ? e->fills[left[-1]] : fill_of(e, *left));
    }
}

static void start(Elimination *e) {
    const Lists *rows = e->rows_of_cone;
    Lists *cliques = &e->cliques_of_row;
    for (size_t k = 0; k < rows->starts[rows->count]; k++) e->clique_count[rows->items[k]]++;
    for (int row = 0; row < e->row_count; row++) cliques->starts[row + 1] = cliques->starts[row] + e->clique_count[row];
    for (int cone = 0; cone < rows->count; cone++) {
        e->joined_to[cone] = cone;
        for (int i = 0; i < length_of(rows, cone); i++) {
            int row = list_of(rows, cone)[i];
            list_of(cliques, row)[e->listed[row]++] = cone;
        }
    }
    for (int row = 0; row < e->row_count; row++) {
        e->fills[row] = row > 0 && have_same_fill(e, row, row - 1) ? e->fills[row - 1] : fill_of(e, row);
        e->winner[(size_t)e->row_count + row] = row;
    }
    for (int node = e->row_count - 1; node >= 1; node--) play(e, node);
}

/* Fill in `tree->fronts`, with their rows in `scratch`. */
void find_fronts(const Lists *rows_of_cone, int row_count, const bool *is_linking, Tree *tree, Memory *scratch) {
    size_t part_count = (size_t)rows_of_cone->count + row_count;
    Elimination e = {
        .rows_of_cone = rows_of_cone,
        .row_count = row_count,
        .is_linking = is_linking,
        .tree = tree,
        .memory = scratch,
        .cliques_of_row.starts = TAKE(scratch, row_count + 1, size_t),
        .cliques_of_row.items = TAKE(scratch, rows_of_cone->starts[rows_of_cone->count], int32_t),
        .listed = TAKE(scratch, row_count, int32_t),
        .clique_count = TAKE(scratch, row_count, int32_t),
        .joined_to = TAKE(scratch, part_count, int32_t),
        .joined_rows.stamps = TAKE(scratch, row_count, int64_t),
        .seen_cliques.stamps = TAKE(scratch, part_count, int64_t),
        .tried_cliques.stamps = TAKE(scratch, part_count, int64_t),
        .joined = TAKE(scratch, row_count, int32_t),
        .fills = TAKE(scratch, row_count, double),
        .winner = TAKE(scratch, 2 * (size_t)row_count, int32_t),
    };
    if (row_count == 0 || scratch->exhausted) return;
    start(&e);
    while (!scratch->exhausted && isfinite(e.fills[e.winner[1]])) eliminate(&e, e.winner[1]);
}

/* Allocation. Each piece begins with a pointer to the one taken before it. */
#include "kernel.h"

/* Zeroed, and aligned for Lanes. Pages that are never written cost nothing. */
void *take(Memory *memory, size_t count, size_t size) {
    void **piece = calloc(1, count * size + 2 * sizeof(Lanes));
    if (!piece) {
        memory->exhausted = true;
        return NULL;
    }
    *piece = memory->latest;
    memory->latest = piece;
    char *after_link = (char *)(piece + 1);
    size_t past_boundary = (uintptr_t)after_link % sizeof(Lanes);
    return after_link + (past_boundary ? sizeof(Lanes) - past_boundary : 0);
}

void release(Memory *memory) {
    while (memory->latest) {
        void **piece = memory->latest;
        memory->latest = *piece;
        free(piece);
    }
}

/* Typed use of GArray, and orderings that never leave a tie, on which determinism rests. */
#pragma once

#include "lib/util.h"

#define ARRAY_OF(type) g_array_new(FALSE, TRUE, sizeof(type))

/* Declares ITEM as a pointer to each element in turn. The body must not grow the array. */
#define ARRAY_FOREACH(type, item, array)                                                           \
    for (type *item = (type *)(array)->data, *item##_end = item ? item + (array)->len : NULL;      \
         item != item##_end; item++)

#define ARRAY_ADD(type, array, ...) g_array_append_vals(array, &(type){__VA_ARGS__}, 1)

#define COMPARE(a, b) (((a) > (b)) - ((a) < (b)))

struct ranked {
    double key;
    uint32_t index;
};

/* By descending key, then by ascending index. */
static inline int ranked_compare(const void *left, const void *right)
{
    const struct ranked *a = left, *b = right;

    return a->key != b->key ? COMPARE(b->key, a->key) : COMPARE(a->index, b->index);
}

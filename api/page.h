/* The status page, embedded in the controller. Its files hold no data, so they need no token. */
#pragma once

#include <stddef.h>

/* The Content-Security-Policy to serve them with. */
#define PAGE_POLICY                                                                                \
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "                    \
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "            \
    "require-trusted-types-for 'script'"

struct page_file {
    const char *path, *type;
    const char *data;
    size_t length;
};

/* The file at "/" or "/page/NAME", or NULL. */
const struct page_file *page_find(const char *path);

#include "api/page.h"

#include <glib.h>
#include <string.h>

#define HTML "text/html; charset=utf-8"
#define SCRIPT "text/javascript; charset=utf-8"

#define FILES(X)                                                                                   \
    X(page_index, "/", "index.html", HTML)                                                         \
    X(page_style, "/page/style.css", "style.css", "text/css; charset=utf-8")                       \
    X(page_icon, "/page/icon.svg", "icon.svg", "image/svg+xml")                                    \
    X(page_main, "/page/main.js", "main.js", SCRIPT)                                               \
    X(page_dom, "/page/dom.js", "dom.js", SCRIPT)                                                  \
    X(page_fabric, "/page/fabric.js", "fabric.js", SCRIPT)                                         \
    X(page_panels, "/page/panels.js", "panels.js", SCRIPT)

#define EMBED(symbol, path, file, type)                                                            \
    __asm__(".pushsection .rodata\n" #symbol ": .incbin \"api/page/" file "\"\n"                   \
            ".byte 0\n.popsection");                                                               \
    extern const char symbol[] __attribute__((visibility("hidden")));

#define ENTRY(symbol, path, file, type) {path, type, symbol, 0},

FILES(EMBED)

const struct page_file *page_find(const char *path)
{
    static struct page_file files[] = {FILES(ENTRY)};

    for (size_t i = 0; i < G_N_ELEMENTS(files); i++) {
        if (strcmp(files[i].path, path))
            continue;
        files[i].length = strlen(files[i].data);
        return &files[i];
    }
    return NULL;
}

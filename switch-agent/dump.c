#include "switch-agent/dump.h"

#include <string.h>

/* The number of the register that `text` starts with, or -1. */
static int register_at(const char *text)
{
    return g_str_has_prefix(text, "reg") && text[3] >= '0' && text[3] < '0' + N_REGS ? text[3] - '0'
                                                                                     : -1;
}

static bool read_member(const char *word, const char *key, uint64_t *value)
{
    if (!g_str_has_prefix(word, key))
        return false;
    *value = g_ascii_strtoull(word + strlen(key), NULL, 0);
    return true;
}

static void read_match(struct dumped_flow *flow, const char *word)
{
    const int reg = register_at(word);
    uint64_t table;
    char *end;

    read_member(word, "cookie=", &flow->cookie);
    read_member(word, "n_packets=", &flow->packets);
    read_member(word, "n_bytes=", &flow->bytes);
    if (read_member(word, "table=", &table))
        flow->table = table;
    if (reg >= 0 && word[4] == '=') {
        flow->match[reg] = g_ascii_strtoull(word + 5, &end, 0);
        flow->mask[reg] = *end == '/' ? g_ascii_strtoull(end + 1, NULL, 0) : UINT32_MAX;
    }
}

static void read_action(struct dumped_flow *flow, const char *word)
{
    const char *arrow = strstr(word, "->");
    const int reg = arrow ? register_at(arrow + 2) : -1;
    uint64_t value;

    if (reg >= 0 && read_member(word, "set_field:", &value))
        flow->loaded[reg] = value;
}

static void read_words(struct dumped_flow *flow, char *text,
                       void (*read)(struct dumped_flow *, const char *))
{
    for (const char *word; (word = strsep(&text, ", "));)
        read(flow, word);
}

GArray *dump_parse(const char *text)
{
    static const char separator[] = " actions=";
    GArray *flows = g_array_new(false, false, sizeof(struct dumped_flow));
    g_autofree char *copy = g_strdup(text);

    for (char *line, *rest = copy; (line = strsep(&rest, "\n"));) {
        struct dumped_flow flow = {0};
        char *actions = strstr(line, separator);

        if (!actions)
            continue;
        *actions = '\0';
        read_words(&flow, line, read_match);
        read_words(&flow, actions + strlen(separator), read_action);
        if ((flow.cookie & COOKIE_MASK) == COOKIE_FLOW)
            g_array_append_val(flows, flow);
    }
    return flows;
}

/* The input is what ovs-ofctl printed, and an agent that has just started adopts it. */
#include "switch-agent/dump.h"
#include "switch-agent/pipeline.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct switch_profile profile = {.name = "me"};
    g_autofree char *input = g_strndup((const char *)data, size);
    g_autoptr(GString) text = g_string_new(input);

    /* Shorthands for the words that a flow needs to get past the parser. */
    g_string_replace(text, "@", "\ncookie=0x7475000000000001,reg2=1,table=", 0);
    g_string_replace(text, "!", " actions=set_field:", 0);

    g_autoptr(GArray) flows = dump_parse(text->str);
    struct pipeline *pipeline = pipeline_new(&profile);

    pipeline_adopt(pipeline, flows);
    pipeline_free(pipeline);
    return 0;
}

/* The input is a backend's answer to an HTTP check. More bytes must never change a judgement. */
#include "lib/health.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    int status = health_http_status((const char *)data, size);
    int earlier = health_http_status((const char *)data, size / 2);

    g_assert(status == -1 || status == 0 || (status >= 100 && status <= 999));
    g_assert(!earlier || earlier == status);
    return 0;
}

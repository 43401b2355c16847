#include <locale.h>
#include <stdio.h>

#include "cli/client.h"
#include "cli/commands.h"

int main(int argc, char **argv)
{
    /* Arguments and output are UTF-8 whatever the locale, like the API. */
    setlocale(LC_CTYPE, "C.UTF-8");
    int status = command_dispatch(argc, argv);
    client_close();
    if (fflush(stdout) != 0 || ferror(stdout)) {
        perror("tutti: cannot write the output");
        return 1;
    }
    return status;
}

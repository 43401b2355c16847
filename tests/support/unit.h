/* cmocka, after the headers that it needs, and after lib/util.h, whose fail() it hides. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include "lib/util.h"

#include <cmocka.h>

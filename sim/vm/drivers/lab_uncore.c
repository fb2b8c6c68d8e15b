// SPDX-License-Identifier: MIT OR GPL-2.0
#include "wrap.h"

#include "linux/drivers/platform/x86/intel/uncore-frequency/uncore-frequency.c"

// SPDX-License-Identifier: MIT OR GPL-2.0
#include "wrap.h"

#include "linux/drivers/powercap/intel_rapl_msr.c"

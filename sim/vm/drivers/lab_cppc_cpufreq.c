// SPDX-License-Identifier: MIT OR GPL-2.0
#include "wrap.h"
#include "cppc.h"

#include "linux/drivers/cpufreq/cppc_cpufreq.c"

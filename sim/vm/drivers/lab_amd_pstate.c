// SPDX-License-Identifier: MIT OR GPL-2.0
#include "wrap.h"
#include "cppc.h"

/* The driver's tracepoint is built into the kernel, and not exported. */
#define _AMD_PSTATE_TRACE_H
#define trace_amd_pstate_perf(...) ((void)0)
#define trace_amd_pstate_perf_enabled() false
#undef EXPORT_SYMBOL_GPL
#define EXPORT_SYMBOL_GPL(name)

#include "linux/drivers/cpufreq/amd-pstate.c"

MODULE_LICENSE("GPL");

// SPDX-License-Identifier: MIT OR GPL-2.0
#include "wrap.h"

#define cpufreq_cpu_acquire(cpu) UNEXPORTED(cpufreq_cpu_acquire)(cpu)
#define cpufreq_cpu_release(policy) UNEXPORTED(cpufreq_cpu_release)(policy)
#define cpufreq_start_governor(policy) UNEXPORTED(cpufreq_start_governor)(policy)
#define cpufreq_stop_governor(policy) UNEXPORTED(cpufreq_stop_governor)(policy)
#define acpi_processor_pstate_control() ((void)0)
#define arch_enable_hybrid_capacity_scale() false
#define arch_set_cpu_capacity(...) ((void)0)
#define get_this_hybrid_cpu_type() (board_has(X86_FEATURE_HYBRID_CPU) ? board_is_big(HERE) ? 0x40 : 0x20 : 0)
#define trace_pstate_sample(...) ((void)0)
#define trace_pstate_sample_enabled() false

#include "linux/drivers/cpufreq/intel_pstate.c"

MODULE_LICENSE("GPL");

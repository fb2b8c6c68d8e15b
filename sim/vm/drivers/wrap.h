/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/*
 * Points a driver's unmodified source at the board. The kernel's headers come first, so that only
 * the driver sees these macros.
 */
#include <linux/acpi.h>
#include <linux/cpu.h>
#include <linux/dmi.h>
#include <linux/intel_rapl.h>
#include <linux/perf_event.h>
#include <linux/platform_device.h>
#include <linux/sched/smt.h>
#include <linux/suspend.h>
#include <linux/tick.h>
#include <acpi/cppc_acpi.h>
#include <acpi/processor.h>
#include <asm/cpu.h>
#include <trace/events/power.h>
#include "board.h"

#undef pr_fmt
#undef rdmsr
#undef rdmsr_safe
#undef rdmsrl
#undef wrmsr
#undef wrmsr_safe
#undef boot_cpu_has
#undef cpu_data
#undef cpu_feature_enabled
#undef cpu_has
#undef early_param

#define HERE raw_smp_processor_id()
#define rdmsrl(msr, value) ((value) = board_get(HERE, msr))
#define rdmsrl_safe(msr, value) board_read(HERE, msr, value)
#define rdmsrl_on_cpu board_read
#define rdmsrl_safe_on_cpu board_read
#define rdmsr_on_cpu(cpu, msr, low, high) ({ u64 v = board_get(cpu, msr); *(low) = v; *(high) = v >> 32; 0; })
#define rdmsr_safe(msr, low, high) rdmsr_on_cpu(HERE, msr, low, high)
#define rdmsr(msr, low, high) rdmsr_safe(msr, &(low), &(high))
#define wrmsrl(msr, value) board_write(HERE, msr, value)
#define wrmsrl_safe wrmsrl
#define wrmsrl_on_cpu board_write
#define wrmsrl_safe_on_cpu board_write
#define wrmsr(msr, low, high) wrmsrl(msr, (u64)(high) << 32 | (low))
#define wrmsr_safe wrmsr

#define boot_cpu_data board_cpu
#define cpu_data(cpu) board_cpu
#define boot_cpu_has board_has
#define cpu_feature_enabled board_has
#define cpu_has(cpu, feature) ((void)(cpu), board_has(feature))
#define x86_match_cpu board_match

/* The scheduler's ranking of cores plays no part in setting a frequency. */
#define sched_set_itmt_core_prio(priority, cpu) ((void)(priority))
#define sched_set_itmt_support() ((void)0)
#define sched_clear_itmt_support() ((void)0)

/* A boot parameter becomes a module parameter of the same name. */
#define early_param(name, parse)                                               \
	static int __ref set_##parse(const char *text, const struct kernel_param *unused) \
	{                                                                      \
		return parse((char *)text);                                    \
	}                                                                      \
	static const struct kernel_param_ops ops_##parse = { .set = set_##parse }; \
	static const struct kernel_param param_##parse __used __section("__param") \
		__aligned(sizeof(void *)) = { name, THIS_MODULE, &ops_##parse, 0, -1 }

#define UNEXPORTED(function) ((typeof(&function))board_symbol(#function))
